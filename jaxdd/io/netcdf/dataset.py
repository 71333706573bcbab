"""Results as xarray datasets, finished or not, and their summaries."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdd.base.host import beside_its_data
from jaxdd.base.memory import require_memory
from jaxdd.base.quantities import SHOWN
from jaxdd.base.types import FilePath
from jaxdd.io.atomic import replacing
from jaxdd.io.nesting import json_attribute
from jaxdd.io.netcdf import migration, run_folder
from jaxdd.io.netcdf.file import opened, with_status
from jaxdd.io.netcdf.labels import for_udunits, labels_of
from jaxdd.io.netcdf.layout import Stored, to_stored
from jaxdd.io.text import as_text
from jaxdd.results.outcome import Outcome

if TYPE_CHECKING:
    import xarray

_SUMMARY = (
    *("status", "energy", "max_force", "end_time", "end_stress", "end_strain", "events_count"),
    *("reactions_count", "steps", "force_evaluations", "yield_stress", "end_density"),
    *("escaped_count", "yielded", "leading_sources", "end_force", "end_displacement"),
)


def open_dataset(source: FilePath | Outcome, *, physical: bool = False) -> "xarray.Dataset":
    """A run folder, a `.nc` file or a result, as an xarray dataset.

    A file, or a finished run, is read only as far as it is used. Of a result of release 0.1, the
    Burgers vectors are read at once, to tell which members yielded.

    Args:
        source: the path, or the result.
        physical: read the variables whole, and convert them to µm, MPa, ns and so on. That needs a
            run with a material.

    Returns:
        The dataset. An unfinished run gives the members that are done; the coordinate `member` has
        their numbers.

    Examples:
        >>> _ = dd.relax(dd.random_ensemble(4, 8), folder="study")
        >>> with dd.open_dataset("study") as data:
        ...     print(data.energy.dims, data.energy.units)
        ('member',) D b^2
    """
    data = _dataset(source)
    for name, variable in data.variables.items():  # a file of release 0.1 has no labels
        variable.attrs = labels_of(str(name), data.attrs) | variable.attrs
        if "physical_units" in variable.attrs:  # a file of release 0.2 has other spellings
            variable.attrs["physical_units"] = for_udunits(variable.attrs["physical_units"])
    return _in_physical_units(data) if physical else data


def _in_physical_units(data: "xarray.Dataset") -> "xarray.Dataset":
    if data.attrs and "material" not in data.attrs:
        data.close()
        raise ValueError("Physical units need a material, but this run had none.")
    with data:
        converted = data.load().copy()
    for name, variable in data.data_vars.items():
        labels = dict(variable.attrs)
        if "physical_factor" in labels:
            factor, labels["units"] = labels.pop("physical_factor"), labels.pop("physical_units")
            converted[name] = variable.dims, factor * variable.values, labels
    # Its numbers are no longer those that read_result expects.
    return converted.assign_attrs(format="jaxdd, in physical units")


def _dataset(source: Any) -> "xarray.Dataset":
    import xarray

    stored, members = _in_memory(source, None)
    if isinstance(stored, Path):
        with opened(stored):  # for its checks
            data = _with_verdicts(xarray.open_dataset(stored, engine="h5netcdf"))
        numbered = "member" in data.dims
        return data.assign_coords(member=np.arange(data.sizes["member"])) if numbered else data
    leading = () if members is None else ("member",)
    variables = {
        name: (leading + stored.dimensions.get(name, ()), array)
        for name, array in with_status(stored.arrays).items()
    }
    coordinates = stored.coordinates | dict.fromkeys(leading, members)
    return xarray.Dataset(variables, coordinates, stored.attributes)


def _with_verdicts(data: "xarray.Dataset") -> "xarray.Dataset":
    """Add which members yielded and what escaped, which a file of release 0.1 does not say."""
    if data.attrs["kind"] == "system" or "yielded" in data:
        return data
    members = data["status_code"].dims
    data["yielded"] = members, migration.yielded(data.attrs, lambda name: data[name].values)
    if data.attrs["kind"] == "relaxation":
        escaped = migration.nobody_escaped(data["burgers"].values)
        data["escaped"] = (*members, "dislocation"), escaped["escaped"]
        data["escaped_count"] = members, escaped["escaped_count"]
    return data


def write_summary(path: FilePath, source: FilePath | Outcome) -> None:
    """Write a CSV file with a row for each finished member.

    Args:
        path: the file, which is replaced.
        source: a run folder, a `.nc` file or a result.

    Examples:
        >>> dd.write_summary("summary.csv", dd.relax(dd.random_ensemble(4, 8)))
        >>> np.genfromtxt("summary.csv", delimiter=",", names=True)["member"].tolist()
        [0.0, 1.0, 2.0, 3.0]
    """
    write_columns(Path(path), summary_of(source))


def write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    with (
        replacing(path) as draft,
        draft.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(columns)
        # As 0 and 1, flags are numbers to every program.
        lists = ((c.astype(int) if c.dtype == bool else c).tolist() for c in columns.values())
        writer.writerows(zip(*lists, strict=True))


def summary_of(source: Any) -> dict[str, np.ndarray]:
    stored, members = _in_memory(source, {*_SUMMARY, "status_code", "modulus"})
    if isinstance(stored, Path):
        with opened(stored) as file:
            if file.attrs["kind"] == "system":
                raise ValueError("it holds a system, but no result to summarise")
            names = [name for name in _SUMMARY if name in file.variables]
            names = [name for name in names if set(file[name].dimensions) <= {"member"}]
            arrays, files = {name: file[name][...] for name in names}, _files(file.attrs)
            if "yielded" not in arrays:
                arrays["yielded"] = migration.yielded(
                    file.attrs, lambda n: np.asarray(file[n][...])
                )
            arrays["yielded"] = arrays["yielded"] != 0
            arrays |= _physical_columns(arrays, file.attrs)
            modulus = np.asarray(file["modulus"][...]) if "modulus" in file.variables else None
    else:
        try:
            arrays, files = with_status(stored.arrays), _files(stored.attributes)
        except ValueError as error:
            raise ValueError(f"{source} cannot be read: {error}.") from None
        arrays = {n: arrays[n] for n in _SUMMARY if n in arrays and not stored.dimensions.get(n)}
        arrays |= _physical_columns(arrays, stored.attributes)
        modulus = stored.arrays.get("modulus")
    if modulus is not None:  # last, since programs may count the columns before it
        arrays["end_total_strain"] = arrays["end_strain"] + arrays["end_stress"] / modulus
    if (leading := arrays.pop("leading_sources", None)) is not None:  # likewise
        arrays["leading_sources"] = leading
    arrays = {name: np.atleast_1d(array) for name, array in arrays.items()}
    numbers = np.arange(len(arrays.get("status", ()))) if members is None else members
    columns = {"member": numbers}
    if len(files) > numbers.max(initial=0):
        columns["file"] = np.array([as_text(str(files[number])) for number in numbers])
    return columns | arrays


def _physical_columns(arrays: dict[str, np.ndarray], attributes: Any) -> dict[str, np.ndarray]:
    labels = {name: labels_of(name, attributes) for name in arrays}
    return {
        f"{name} ({SHOWN[known['units']].unit})": known["physical_factor"] * arrays[name]
        for name, known in labels.items()
        if "physical_units" in known
    }


def _files(attributes: Any) -> list[Any]:
    """Return the names of the files that the members were read from."""
    files = (json_attribute("origin", attributes.get("origin"), dict) or {}).get("files")
    return files if isinstance(files, list) else []


@beside_its_data
def _in_memory(source: Any, names: set[str] | None) -> tuple[Stored | Path, np.ndarray | None]:
    """Return the arrays with the numbers of their members; or the path, if a file has them."""
    if isinstance(source, Outcome):
        members = source.system.members
        return to_stored(source), None if members is None else np.arange(members)
    path = Path(source)
    if not path.is_dir():
        return path, None
    if not run_folder.is_run(path):
        raise ValueError(f"{path} is not the folder of a run.")
    try:
        unfinished = None if (path / run_folder.RESULT).exists() else _finished_part(path, names)
    except FileNotFoundError:
        if not (path / run_folder.RESULT).exists():
            raise
    # The run may have finished meanwhile, and removed the files of its members.
    if (path / run_folder.RESULT).exists() or unfinished is None:
        return path / run_folder.RESULT, None
    return unfinished


def _finished_part(folder: Path, names: set[str] | None) -> tuple[Stored, np.ndarray]:
    members = run_folder.finished_members(folder)
    if not members:
        return Stored({}, {}, {}), np.zeros(0, int)
    if names is None:
        size = 2 * len(members) * run_folder.read_member(folder, members[0]).nbytes
        advice = " Once the run has finished it opens at any size, and write_summary always works."
        require_memory(size, f"Opening {folder}", len(members), "members", advice)
    batches = [
        {name: np.array(array) for name, array in batch.items() if names is None or name in names}
        for batch in run_folder.member_batches(folder, members)
    ]
    arrays = run_folder.joined(batches)
    layout = run_folder.read_layout(folder)
    if "used_fast_sum" in arrays:  # the layout knows of one member only
        layout.attributes["sum_used"] = layout.sum_used(bool(arrays["used_fast_sum"].any()))
    return layout._replace(arrays=arrays), np.array(members)
