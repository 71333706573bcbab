"""The names under which files store the built-in media. The default medium needs none."""

from jaxdd.elasticity.media.anisotropic.medium import Anisotropic
from jaxdd.elasticity.media.medium import Medium

MEDIA: dict[str, type[Medium]] = {"anisotropic": Anisotropic}
