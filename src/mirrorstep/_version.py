"""The installed version, which meson.build defines."""

from importlib.metadata import version

__version__ = version("mirrorstep")
