"""What the stages that all analyses share store. Each analysis declares its outputs itself."""

from hpcconn.outputs.output import MATRIX, Output

_CSDS = "conditions csd equalized_csd n_trials equalized_trials"

# Recordings
ALIGNMENT = Output(
    "alignment", "recording", "position origin maxwell compensation regression distance"
)
CONTINUOUS = Output(
    "continuous",
    "recording run",
    "info mixing data# n_times bad_channels bridges bad_segments movement",
)
SEGMENTS = Output("segments", "recording run", "spans")
ICA = Output("ica", "recording", "mixing unmixing heart eye")
COMPONENTS = Output(
    "components", "recording", "frequencies spectra excerpts sfreq eye_field muscle"
)
CLEANING = Output("cleaning", "recording", "info matrix removed patterns")
ELECTRODE_LIMITS = Output(
    "electrode-limits",
    "subject",
    "electrodes often_faulty projection precision usual_size usual_error",
)
EPOCHS = Output(
    "epochs",
    "recording run",
    "data# block_size sfreq samples duration trials cuts electrodes electrode_rows precision "
    "often_faulty",
)
NOISE = Output("noise", "recording", "covariance channels info")
SENSORS = Output(
    "sensors",
    "recording",
    "info channels electrodes bad_channels rank projector transform position",
)
OWN_SENSORS = Output("own-sensors", "recording", SENSORS.items)
MATCHING = Output("matching", "subject", "channels patterns rank distance warnings")
QUALITY = Output(
    "quality",
    "recording",
    "figures decisions channel_types frequencies spectra components patterns",
)
EVOKED = Output("evoked", "recording", "evoked times kinds power frequencies points coverage")

# Anatomy. A template has the items of a cortex or those of a volume.
_CORTEX, _VOLUME = (
    "sphere inflated triangles n_vertices",
    "shape affine landmark_position landmark_sphere",
)
TEMPLATE = Output("template", "", f"hemi vertex position edges {_CORTEX} {_VOLUME}")
ATLAS = Output("atlas", "", "parcel names")
SKULL_MODEL = Output("skull-model", "head", "vertices triangles factors pivots")
HEAD_MODEL = Output("head-model", "head", "solution vertices# triangles# derived")
COREGISTRATION = Output("coregistration", "recording", "trans method error shape scalp scale")
FORWARD = Output("forward", "recording", "sources leadfield position normal")
GRID = Output("grid", "", "kept position offsets min_distance n_kept n_pairs")

# Spectra
TRIAL_COUNTS = Output("trial-counts", "recording", "counts")
TRIAL_LIMITS = Output("trial-limits", "section", "counts")
SUBJECT_LIMITS = Output("subject-limits", "section subject", "counts")
TRIALS = Output("trials", "section recording", "used seconds every drawn")
SPECTRA = Output("spectra", "recording band window", _CSDS)
COVARIANCE = Output("covariance", "recording window", _CSDS)
BASELINE = Output("baseline", "recording band window", "csd weight warnings")
BASELINE_COVARIANCE = Output("baseline-covariance", "recording window", BASELINE.items)
SAMPLES = Output("samples", MATRIX, "at#")
BINS = Output("bins", MATRIX, "csd")

# Filters
DIPOLES = Output("dipoles", "recording", "leadfield weights")
COMMON_MODEL = Output("common-model", "recording band window", "matrix")
UNCOUPLED = Output("uncoupled", MATRIX, "csd covariance independent")
RESIDUAL_FILTERS = Output("residual-filters", MATRIX, "vectors residual vectors# blocks")
FILTERS = Output("filters", MATRIX, "vectors rotation vectors# blocks")
WEIGHTS = Output("weights", MATRIX, "weights fitted_to weights# blocks")

# Statistics
CONFOUNDS = Output("confounds", "contrast", "warnings")
VARIANCES = Output("variances", "contrast", "warnings")
# Where values are not kept, a tile has each metric's totals and each test's hits, under prefixes.
TEST_NULL = Output("test-null", "test contrast metric seed", "maxima", is_test=True)
