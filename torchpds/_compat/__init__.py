"""Everything that only earlier releases need. Importing it puts the paths and upgrades in place.

paths.py      module paths that pickles and programs may name
modules.py    upgrades of pickled objects and of state dicts
runs.py       training runs that began in format 1
"""

from . import modules, paths  # noqa: F401
