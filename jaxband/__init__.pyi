from . import cwt as cwt
from ._data import Recoveries as Recoveries
from ._errors import DataError as DataError
from ._errors import JaxbandError as JaxbandError
from ._errors import JaxbandWarning as JaxbandWarning
from ._errors import ModelError as ModelError
from ._io.reader import example as example
from ._io.reader import read as read
from ._io.records.reader import read_records as read_records
from ._io.writer import write as write

__version__: str
