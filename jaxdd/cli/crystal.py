"""The options of a crystal with sources and obstacles. They are the arguments of `Crystal`."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from jaxdd.cli.options import amount, in_panel

_PANEL = "Crystal"


@dataclass(frozen=True)
class CrystalOptions:
    crystal: Annotated[
        Any,
        amount(_PANEL, 'Start from a crystal of this side, such as "2 µm". It needs --material.'),
    ] = None
    body: Annotated[str | None, in_panel(_PANEL, "bulk, film, coating or disk.")] = None
    grain_size: Annotated[Any, amount(_PANEL, "Default: a single crystal.")] = None
    grain_shape: Annotated[str | None, in_panel(_PANEL, "square or voronoi.")] = None
    grain_degrees: Annotated[
        str | None, in_panel(_PANEL, "Each grain's rotation, such as 0,30. Default: random.")
    ] = None
    boundary_strength: Annotated[Any, amount(_PANEL, "Default: nothing passes.")] = None
    boundary_absorbs: Annotated[
        bool | None,
        in_panel(
            _PANEL, "Boundaries absorb dislocations that overcome them.", "--boundary-absorbs"
        ),
    ] = None
    source_region: Annotated[
        str | None, in_panel(_PANEL, "In a specimen, the rectangle x0,y0,x1,y1 that has the sites.")
    ] = None
    planes_avoid: Annotated[
        str | None, in_panel(_PANEL, "Faces that no active plane meets, such as top,bottom.")
    ] = None
    passivated: Annotated[
        str | None, in_panel(_PANEL, "Faces with a layer that no dislocation enters.")
    ] = None
    passivation: Annotated[Any, amount(_PANEL, "The thickness of that layer. Default: 100 b.")] = (
        None
    )
    plane_spacing: Annotated[Any, amount(_PANEL, "Between slip planes. Default: 100 b.")] = None
    source_density: Annotated[Any, amount(_PANEL, "Default: 50 /µm².")] = None
    source_strength: Annotated[Any, amount(_PANEL, "The mean. Default: 50 MPa.")] = None
    source_spread: Annotated[Any, amount(_PANEL, "Its standard deviation. Default: 10 MPa.")] = None
    nucleation_time: Annotated[Any, amount(_PANEL, "Default: 10 ns.")] = None
    own_dipole: Annotated[
        str | None,
        in_panel(_PANEL, "Effect of a source's last dipole on it: holds, reverses or ignored."),
    ] = None
    obstacle_density: Annotated[Any, amount(_PANEL, "Default: 100 /µm².")] = None
    obstacle_strength: Annotated[Any, amount(_PANEL, "The mean. Default: 150 MPa.")] = None
    obstacle_spread: Annotated[Any, amount(_PANEL, "Its standard deviation. Default: 0.")] = None
    point_obstacles: Annotated[
        bool | None,
        in_panel(
            _PANEL, "Obstacles hold by contact: faster with error control.", "--point-obstacles"
        ),
    ] = None
    distribution: Annotated[
        str | None, in_panel(_PANEL, "Of the strengths: normal, lognormal or uniform.")
    ] = None
    dislocation_density: Annotated[Any, amount(_PANEL, "At the start. Default: 0.")] = None
    annihilation: Annotated[Any, amount(_PANEL, "The distance, or 0 for none. Default: 6 b.")] = (
        None
    )
    junctions: Annotated[
        bool | None, in_panel(_PANEL, "Forest hardening, with line tension.", "--junctions")
    ] = None
    line_tension: Annotated[
        float | None, in_panel(_PANEL, "Its factor. Default: 0.3 with junctions, else none.")
    ] = None
    temperature: Annotated[
        Any, amount(_PANEL, "In K: obstacles and boundaries are passed by thermal activation.")
    ] = None
    activation_energy: Annotated[Any, amount(_PANEL, "Of that passage. Default: 1 eV.")] = None

    def crystal_arguments(self) -> dict[str, Any]:
        """Return the options that were given, except the size, as arguments for `Crystal`."""
        given = {each.name: getattr(self, each.name) for each in fields(CrystalOptions)[1:]}
        return {name: value for name, value in given.items() if value is not None}


CRYSTAL_ONLY = tuple(each.name for each in fields(CrystalOptions))
