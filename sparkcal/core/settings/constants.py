"""The limits of the settings, and the names of the sets and of the columns that a review adds."""

SETS = ("learning", "boosting", "test")
LEARNING, BOOSTING, TEST = range(3)  # positions in SETS
UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}
ENGINES = ("auto", "synapseml", "lightgbm")
MAX_MODELS = 32
MAX_FEATURES = 500
MAX_KEY_COLUMNS = 12
MAX_PERIODS = 120
MAX_PERILS = 16
MAX_EDGES = 100
MAX_ATTRIBUTES = 8
MAX_PROTECTED_GROUPS = 50  # of one attribute
MAX_SHOCK_COLUMNS = 2
MAX_PLAUSIBLE_FACTOR = 3  # no price is multiplied or divided by more without a question about units
CAP_RANGE = (1e-9, 1e18)  # the limits of large_claim_cap
TWIN_SUFFIX = " (recalibrated)"  # ends the name of a model's twin, which is its recalibrated copy
CLAIM_COUNT, CLAIM_AMOUNT = "claim_count", "claim_amount"  # the columns that a claims table adds
EARNED_EXPOSURE, EARNED_PERIOD = "earned_exposure", "earned_period"  # the columns that earning adds
