"""Everything that a results folder can hold. Each task's function gives the shapes of its items."""

from functools import partial

from hpcconn.outputs.output import Output

_MATRIX = "subject condition band window"
_TEST = "contrast metric band window"
_CSDS = "conditions csd equalized_csd n_trials equalized_trials"
_TOTALS = "source_count source_sum source_absmax parcel_count parcel_sum parcel_absmax"
_CLUSTERS = "t# cluster# mass# p_value# threshold#"
_LARGEST_T = "t# effect_size# p_value#"
_test = partial(Output, is_test=True)
_SPANS = "connectivity_bands windows"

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
SAMPLES = Output("samples", _MATRIX, "at#")
BINS = Output("bins", _MATRIX, "csd")
POWER = Output("power", "recording band window", "power baseline")

# Connectivity. Values between parcels and from seeds have an item for each metric.
DIPOLES = Output("dipoles", "recording", "leadfield weights")
COMMON_MODEL = Output("common-model", "recording band window", "matrix")
UNCOUPLED = Output("uncoupled", _MATRIX, "csd covariance independent")
RESIDUAL_FILTERS = Output("residual-filters", _MATRIX, "vectors residual vectors# blocks")
FILTERS = Output("filters", _MATRIX, "vectors rotation vectors# blocks")
WEIGHTS = Output("weights", _MATRIX, "weights fitted_to weights# blocks")
CONNECTIVITY = Output("connectivity", f"family {_MATRIX} chunk", "METRIC")
TOTALS = Output(
    "totals", "metric band window block", f"touched subjects# {_TOTALS.replace(' ', '# ')}#"
)
SUMMARY = Output("summary", "metric band window", f"{_TOTALS} subject_means")
PARCEL_SOURCES = Output("parcel-sources", "subject band window", "source")
PARCEL_PAIRS = Output("parcel-pairs", f"family {_MATRIX}", "METRIC")
PARCEL_COUPLING = Output("coupling", "metric band window", "subject_means")
SEEDS = Output("seeds", "", "rows")
SEED_MAPS = Output("seed-maps", f"family {_MATRIX}", "METRIC")

# Statistics
CONFOUNDS = Output("confounds", "contrast", "warnings")
VARIANCES = Output("variances", "contrast", "warnings")
HITS = _test("hits", f"{_TEST} group block", "bounds# ends# t# pair ends t")
# Where values are not kept, a tile has each metric's totals and each test's hits, under prefixes.
TILES = _test("tiles", "family band window tile", "totals#_ hits#_")
NULL = _test("null", f"{_TEST} batch", "maxima")
BUNDLES = _test("bundles", _TEST, "pair sources t bundle swapped mass p_value maxima level null_p")
SUMS = _test("sums", f"{_TEST} block", "sums")
MATRIX_SUMS = _test("matrix-sums", _MATRIX, "sums#")
EFFECTS = _test("effects", _TEST, "means effect_size effect_size_name power_t power_p")
SPREAD_SUMS = _test("spread-sums", _MATRIX, "sums#")
SPREAD_SHARE = _test("spread-share", _TEST, "share")
TEST_NULL = _test("test-null", "test contrast metric seed", "maxima")
POWER_TEST = _test("power-test", "contrast", _CLUSTERS, "bands windows")
SEED_TEST = _test("seed-test", "contrast seed metric", _CLUSTERS, _SPANS)
PARCEL_TEST = _test("parcel-test", "contrast metric", _LARGEST_T, _SPANS)
COUPLING_TEST = _test("coupling-test", "contrast metric", _LARGEST_T, _SPANS)
PREVIEW_HITS = Output("preview-hits", f"{_TEST} block", HITS.items)
PREVIEW_TILES = Output("preview-tiles", TILES.axes, "hits#_")
PREVIEW = Output("preview", _TEST, "rows")

# Networks
SENSOR_COMPONENTS = Output("sensor-components", "recording", "mixing unmixing noise")
BAND_WEIGHTS = Output("band-weights", "recording band", "weights band columns reduction reg")
BAND_POWER = Output("band-power", "recording band", "times power columns")
NETWORKS = Output("networks", "band", "columns maps stability explained converged time_courses#")
NETWORK_WINDOWS = Output(
    "network-windows",
    "recording band",
    "nodes columns network seed start stop within external seed_maps node_correlation "
    "network_correlation share chance_share overlap",
)

# Partial coherence
CONNECTOME = Output("connectome", "subject", "edges")
PARCEL_SAMPLES = Output("parcel-samples", "recording band", "samples#")
_CHOICE = "penalty_on penalty_off gain"
PARTIAL_COHERENCE = Output(
    "partial-coherence",
    "subject condition band",
    f"lasso l2 precision connectome penalties deviance {_CHOICE} converged ridge samples",
)
SHUFFLED = _test("shuffled", "subject condition band", _CHOICE)
SHUFFLE_TEST = _test("shuffle-test", "condition band", "p_value")
PARTIAL_COHERENCE_TEST = _test(
    "partial-coherence-test", "contrast estimate", _LARGEST_T, "partial_coherence_bands"
)

# compare-methods
HEAD = Output("head", "", "leadfield n_channels colour position triangles")
SIMULATIONS = Output("simulations", "pair", "simulations areas")
