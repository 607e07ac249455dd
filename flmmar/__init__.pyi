# The package's public names, for lazy-loader and type checkers. No notebook makes this file: edit it here.

from . import datasets as datasets
from . import plots as plots
from . import remedies as remedies
from . import simulation as simulation
from . import testing as testing
from .support.messages import DataWarning as DataWarning
from .diagnostics.diagnosis import Diagnoses as Diagnoses
from .diagnostics.diagnosis import Diagnosis as Diagnosis
from .diagnostics.diagnosis import diagnose as diagnose
from .diagnostics.missingness import check_missingness as check_missingness
from .diagnostics.several_responses import compare_responses as compare_responses
from .engine.cautions import Caution as Caution
from .engine.result import LinearityResult as LinearityResult
from .estimators.generalised import BinaryClassifier as BinaryClassifier
from .estimators.generalised import CountRegressor as CountRegressor
from .estimators.given_slope import GivenSlope as GivenSlope
from .estimators.regressors import ImputedRegressor as ImputedRegressor
from .estimators.regressors import IPWRegressor as IPWRegressor
from .estimators.regressors import SimplifiedRegressor as SimplifiedRegressor
from .estimators.scoring import observed_scorer as observed_scorer
from .io.dataset import Dataset as Dataset
from .io.reader import read_curves as read_curves
from .io.tables.assembly import from_table as from_table
from .linearity import compare_estimators as compare_estimators
from .linearity import linearity_test as linearity_test
from .means.draws import draw_imputations as draw_imputations
from .means.estimation import estimate_mean as estimate_mean
from .means.result import MeanResult as MeanResult
from .plugins.hookspecs import hookimpl as hookimpl
from .plugins.registry import available_estimators as available_estimators
from .plugins.registry import available_multipliers as available_multipliers
from .plugins.registry import available_remedies as available_remedies
from .plugins.registry import available_statistics as available_statistics
from .plugins.registry import register_estimator as register_estimator
from .plugins.registry import register_multiplier as register_multiplier
from .plugins.registry import register_remedy as register_remedy
from .plugins.registry import register_statistic as register_statistic
from .preprocessing import FPCA as FPCA
from .preprocessing import smooth_curves as smooth_curves
from .saving.files import load_model as load_model
from .saving.files import save_model as save_model
from .statistics.angles import angle_matrix as angle_matrix

__version__: str
