from . import cwt as cwt
from ._data import Recoveries as Recoveries
from ._errors import DataError as DataError
from ._errors import JaxbandError as JaxbandError
from ._errors import JaxbandWarning as JaxbandWarning
from ._errors import ModelError as ModelError
from ._families import Brownie as Brownie
from ._families import Instantaneous as Instantaneous
from ._families import Johnson as Johnson
from ._families import Seber as Seber
from ._families import Solicited as Solicited
from ._families import TwiceYearly as TwiceYearly
from ._fit.batch import Batch as Batch
from ._fit.design import Design as Design
from ._fit.result import Fit as Fit
from ._inference.comparison import Comparison as Comparison
from ._inference.comparison import compare as compare
from ._io.reader import example as example
from ._io.reader import read as read
from ._io.records.reader import read_records as read_records
from ._io.writer import write as write
from ._model import Model as Model
from ._spec.family import Interval as Interval
from ._spec.family import Rate as Rate
from ._spec.parameters import Estimate as Estimate
from ._spec.parameters import Parameter as Parameter

__version__: str
