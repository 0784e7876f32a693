"""What the stages that all analyses share store. Each analysis declares its outputs itself."""

from hpcconn.outputs.items import Array, Value, all_optional
from hpcconn.outputs.output import MATRIX, Output

_INFO = Array("info", "uint8", "byte", "MNE's header, as a FIF file")
_WARNINGS = Value("warnings", list[str], "What the report must warn of")
_SPANS = dict[str, list[list[float]]]

# Recordings
ALIGNMENT = Output(
    "alignment",
    "recording",
    Array("position", "float64", "4 4", "The runs' common transform from device to head"),
    Array("origin", "float64", "3", "Of the Maxwell expansion, in head coordinates"),
    Value("maxwell", bool, "Whether the runs get Maxwell filtered"),
    Value("compensation", int | None, "The CTF grade that the runs are brought to"),
    Value("regression", bool, "Whether reference sensors are regressed out"),
    Value("distance", float, "Of the run that is furthest from `position`, in m"),
)
CONTINUOUS = Output(
    "continuous",
    "recording run",
    _INFO,
    Array("data", "float32", "row time", "Channels, or moments and the rest", numbered_by="block"),
    Array("mixing", "float64", "channel moment", "From moments to MEG sensors", optional=True),
    Value("n_times", int, "The samples in all blocks"),
    Value("bad_channels", dict[str, str], "The cause of each"),
    Value("bad_segments", _SPANS, "(start, end) in s, by cause"),
    Value("bridges", list[list[str]], "Each group of bridged electrodes", optional=True),
    Value("movement", float | None, "The head's furthest within the run, in m"),
)
SEGMENTS = Output(
    "segments", "recording run", Value("spans", _SPANS, "Bad (start, end) in s, by cause")
)
ICA = Output(
    "ica",
    "recording",
    *all_optional(
        Array("mixing", "float64", "channel component", "From components to good sensors"),
        Array("unmixing", "float64", "component channel", "From good sensors to components"),
        Array("heart", "float64", "component", "The score for heartbeats; NaN if not scored"),
        Array("eye", "float64", "component", "The score for blinks; NaN if not scored"),
    ),
)
COMPONENTS = Output(
    "components",
    "recording",
    *all_optional(
        Array("frequencies", "float64", "frequency", "In Hz"),
        Array("spectra", "float32", "component frequency", "At unit variance, in 1/Hz"),
        Array("excerpts", "float32", "component time", "A stretch in which each is large"),
        Value("sfreq", float, "The excerpts' sampling rate, in Hz"),
        Array("eye_field", "float64", "component", "The share of its map that the eyes explain"),
        Array("muscle", "floating", "component", "Power above 20 Hz over power at 5 to 15 Hz"),
    ),
)
CLEANING = Output(
    "cleaning",
    "recording",
    _INFO,
    Array("matrix", "float64", "channel channel", "Cleans the good sensors of a trial"),
    Value("removed", list[list[int | str]], "Each removed component's number and cause"),
    Array("patterns", "float64", "component channel", "The removed components' maps"),
)
_REPAIRS = all_optional(
    Value("electrodes", list[str], "The electrodes that are judged"),
    Value("often_faulty", list[str], "Electrodes left out as faulty in too many trials"),
    Array("precision", "float64", "electrode electrode", "The inverse covariance, for repairs"),
)
ELECTRODE_LIMITS = Output(
    "electrode-limits",
    "subject",
    *_REPAIRS,
    *all_optional(
        Array("projection", "float64", "electrode electrode", "Applies the projectors"),
        Array("usual_size", "float64", "electrode", "Peak to peak, in V"),
        Array("usual_error", "float64", "electrode", "Of predicting it from the others, scaled"),
    ),
)
EPOCHS = Output(
    "epochs",
    "recording run",
    Value("trials", list[dict], "Each trial's number, event, onset, status and repairs"),
    Value("table", dict, "The trials' rows of the events table, for `where`", optional=True),
    Value("samples", list[int], "A trial's first sample from its event, and its length"),
    Value("duration", float, "Of the run, in s"),
    Value("cuts", list[float], "The cuts at which a trial starts, in s", optional=True),
    *all_optional(
        Array("data", "float32", "trial channel time", "Kept trials", numbered_by="block"),
        Value("block_size", int, "The trials in a full block"),
    ),
    Value("sfreq", float, "The run's rate in Hz, where trials are not copied", optional=True),
    *_REPAIRS,
    Value("electrode_rows", list[int], "The electrodes' rows in the run's data", optional=True),
)
NOISE = Output(
    "noise",
    "recording",
    Array("covariance", "float64", "channel channel", "Of the cleaned empty room"),
    Value("channels", list[str], "Its MEG sensors"),
    _INFO.but(optional=True),
)
SENSORS = Output(
    "sensors",
    "recording",
    _INFO,
    Value("channels", list[str], "The channels in use"),
    Value("electrodes", list[str], "The EEG channels among them", optional=True),
    Value("bad_channels", list[str], "The channels that are marked bad"),
    Value("rank", int, "The dimensions of the signal space"),
    Array("projector", "float64", "channel channel", "Applies the projectors"),
    Array("transform", "float64", "rank channel", "Takes data and lead fields to the signal space"),
    Array("position", "float64", "channel 3", "In head coordinates, m"),
)
OWN_SENSORS = Output("own-sensors", "recording", *SENSORS.items)
MATCHING = Output(
    "matching",
    "subject",
    Value("channels", list[str], "The keys of the channels that are good in every recording"),
    Array("patterns", "float32", "pattern channel", "What any recording's projectors remove"),
    Value("rank", int, "The lowest of the recordings' ranks"),
    Value("distance", dict[str, float], "Of each recording's head from the first one's, in m"),
    _WARNINGS,
)
QUALITY = Output(
    "quality",
    "recording",
    Value("figures", dict, "Its row of `results.quality()`"),
    Value("decisions", list[dict], "Its rows of `results.decisions()`"),
    Value("channel_types", list[str], "Of the channels in use"),
    *all_optional(
        Array("frequencies", "float64", "frequency", "In Hz"),
        Array("spectra", "float64", "channel frequency", "The power density of some trials"),
    ),
    Value("components", list[list[int | str]], "As `removed` of the cleaning", optional=True),
    Array("patterns", "float64", "component channel", "Their maps", optional=True),
)
EVOKED = Output(
    "evoked",
    "recording",
    Array("evoked", "float32", "condition channel time", "The mean of all trials, in SI units"),
    Array("times", "float64", "time", "In s"),
    Value("kinds", list[str], "Each channel's type"),
    Array("power", "float32", "condition channel frequency point", "The mean wavelet power"),
    Array("frequencies", "float64", "frequency", "In Hz"),
    Array("points", "int64", "point", "Indices of `times`"),
    Array("coverage", "float32", "frequency point", "A wavelet's share of energy in the trial"),
)

# Anatomy
_CORTEX = all_optional(
    Array("sphere", "float64", "source 3", "Cortex: the place on the registered sphere"),
    Array("inflated", "float64", "source 3", "Cortex: the place on the inflated surface"),
    Array("triangles", "int32", "triangle 3", "Cortex: the mesh of the sources"),
    Value("n_vertices", list[int], "Cortex: the vertices of each whole hemisphere"),
)
_VOLUME = all_optional(
    Value("shape", list[int], "Volume: the shape of the image whose voxels are numbered"),
    Array("affine", "float64", "4 4", "Volume: from a voxel to scanner coordinates, in mm"),
    Array("landmark_position", "float64", "2 landmark 3", "Volume: points of each hemisphere"),
    Array("landmark_sphere", "float64", "2 landmark 3", "Volume: the same points on the sphere"),
)
TEMPLATE = Output(
    "template",
    "",
    Array("hemi", "int8", "source", "0 for the left hemisphere, and 1 for the right"),
    Array("vertex", "int32", "source", "The number of its vertex or voxel"),
    Array("position", "float64", "source 3", "In the template's MRI coordinates, m"),
    Array("edges", "int32", "edge 2", "The pairs of neighbouring sources"),
    *_CORTEX,
    *_VOLUME,
)
ATLAS = Output(
    "atlas",
    "",
    Array("parcel", "int32", "source", "An index of `names`, or -1"),
    Value("names", list[str], "The parcels' names"),
)
SKULL_MODEL = Output(
    "skull-model",
    "head",
    Array("vertices", "float64", "vertex 3", "The unscaled inner skull, in MRI coordinates"),
    Array("triangles", "int32", "triangle 3", "Its mesh"),
    Array("factors", "float32", "vertex vertex", "The LU factors of the one-layer model"),
    Array("pivots", "int32", "vertex", "Their pivots"),
)
HEAD_MODEL = Output(
    "head-model",
    "head",
    Array("solution", "float32", "scalp_vertex vertex", "The three-layer solution at the scalp"),
    Array("vertices", "float64", "vertex 3", "In MRI coordinates, m", numbered_by="layer"),
    Array("triangles", "int32", "triangle 3", "The layer's mesh", numbered_by="layer"),
    Value("derived", bool, "Whether the outer skull is derived, and not measured"),
)
COREGISTRATION = Output(
    "coregistration",
    "recording",
    Array("trans", "float64", "4 4", "From MRI coordinates, times `scale`, to head coordinates"),
    Value("method", str, "How the head was placed"),
    Value("error", float | None, "The distance of the digitised points from the head, in m"),
    Array("shape", "float64", "point 3", "The digitised head shape"),
    Array("scalp", "float64", "vertex 3", "Some of the scalp, in head coordinates"),
    Value("scale", float, "The factor by which the template was scaled", optional=True),
)
FORWARD = Output(
    "forward",
    "recording",
    Array("sources", "int32", "source", "Rising indices of the template's grid"),
    Array("leadfield", "float32", "source 3 channel", "For dipoles along the head's axes"),
    Array("position", "float64", "source 3", "In head coordinates, m"),
    Array("normal", "float64", "source 3", "To the cortex; zero in a volume"),
)
GRID = Output(
    "grid",
    "",
    Array("kept", "int32", "kept", "The template's sources that form pairs"),
    Array("position", "float64", "kept 3", "In the template's MRI coordinates, m"),
    Array("offsets", "int64", "kept+1", "The index of each source's first pair"),
    Value("min_distance", float, "Between the ends of a pair, in m"),
    Value("n_kept", int, "The number of kept sources"),
    Value("n_pairs", int, "The number of pairs"),
)

# Spectra
_LIMITS = Value("counts", dict[str, int], "The most trials to use, by condition")
TRIAL_COUNTS = Output("trial-counts", "recording", _LIMITS.but(meaning="Trials by condition"))
TRIAL_LIMITS = Output("trial-limits", "section", _LIMITS)
SUBJECT_LIMITS = Output("subject-limits", "section subject", _LIMITS)
TRIALS = Output(
    "trials",
    "section recording",
    Value("used", dict[str, int], "The number of drawn trials, by condition"),
    Value("seconds", float, "The length of a trial"),
    Array("every", "float64", "condition", "The weights with which to pool all trials"),
    Array("drawn", "float64", "condition", "The weights with which to pool the drawn trials"),
)
SAMPLING = Output(
    "sampling",
    "recording",
    Value("sfreq", float, "The trials' sampling rate, in Hz"),
    Value("samples", dict[str, int], "The samples in each window"),
)
FREQUENCIES = Output(
    "frequencies",
    "window",
    Value("longest", list[float] | None, "Its samples and rate, where the recordings differ"),
)
_SENSOR_SPECTRUM = (
    Array("frequencies", "float64", "frequency", "In Hz"),
    Array("spectrum", "float64", "frequency", "The mean of the sensors', each at unit level"),
)
SENSOR_SPECTRUM = Output(
    "sensor-spectrum",
    "recording",
    *_SENSOR_SPECTRUM,
    Value("n_segments", float, "The effective number of independent segments"),
    Value("seconds", float, "The length of a segment"),
)
PEAK = Output(
    "peak",
    "subject",
    *_SENSOR_SPECTRUM,
    Value("frequency", float, "In Hz; absent if there is none", optional=True),
    Value("lower_peak", float, "Of a higher peak below the range, in Hz", optional=True),
    Value("height", float, "In log10, over the aperiodic part; not for a given one", optional=True),
)
OWN_BAND = Output("own-band", "subject band", Value("limits", list[float], "Low and high, in Hz"))
SPECTRA = Output(
    "spectra",
    "recording band window",
    Value("conditions", list[str], "Their names"),
    Array("csd", "complex128", "condition channel channel", "Of all trials"),
    Array("equalized_csd", "complex128", "condition channel channel", "Of the drawn trials"),
    Value("n_trials", list[int | None], "By condition; null for ready-made CSDs"),
    Value("equalized_trials", list[list[int]], "The indices of each condition's drawn trials"),
)
COVARIANCE = Output("covariance", "recording window", *SPECTRA.items)
BAND_INTEGRALS = Output("band-integrals", "recording band window", *SPECTRA.items)
POOLED_WINDOWS = Output("pooled-windows", "recording band window", *SPECTRA.items)
BASELINE = Output(
    "baseline",
    "recording band window",
    Array("csd", "float64", "rank rank", "The real part, over all conditions"),
    Value("weight", float, "Its weight when it is pooled with the window's"),
    _WARNINGS,
)
BASELINE_COVARIANCE = Output("baseline-covariance", "recording window", *BASELINE.items)
SAMPLES = Output(
    "samples",
    MATRIX,
    Array(
        "at", "complex64", "[trial] sample rank", "The CSD's coefficients", numbered_by="frequency"
    ),
)
BINS = Output(
    "bins", MATRIX, Array("csd", "complex128", "frequency rank rank", "In no particular unit")
)
MAKEUP = Output(
    "makeup",
    "recording",
    Value("conditions", list[str], "Their names"),
    Value("channels", int, "The number in use"),
    Value("rank", int, "The dimensions of the signal space"),
    Value("gain", float, "The mean squared field of a source, after whitening"),
    Array("noise", "float64", "span condition", "A channel's power where sources reach least"),
    Array("signal", "float64", "span condition", "The same, where they reach most"),
    *all_optional(
        Array("range_noise", "float64", "span condition", "As `noise`, in all of `power.relative`"),
        Array("range_signal", "float64", "span condition", "As `signal`, in that range"),
    ),
    *all_optional(
        Value("highpass", float, "In Hz. This and the rest are not for ready-made CSDs"),
        Value("lowpass", float, "In Hz"),
        Array("reach", "float64", "span 2", "The frequencies with a quarter of the largest weight"),
        Array("seconds", "float64", "span", "The window's length"),
        Array("trials", "int64", "span condition", "The drawn ones"),
        Array("effective_trials", "float64", "span condition", "Fewer where loud ones dominate"),
        Array("samples", "float64", "span condition", "Independent ones"),
        Array("evoked", "float64", "span condition", "The average's power, over that by chance"),
        Array("baseline_evenness", "float64", "span 1", "Its effective trials, over its trials"),
        Value("loud_trials", list[list[list[int]]], "Their indices, by span and condition"),
        Value(
            "cautions", list[dict], "Of bands that do not hold their frequencies evenly, or alone"
        ),
    ),
)

# Filters
DIPOLES = Output(
    "dipoles",
    "recording",
    Array("leadfield", "float32", "kept dipole rank", "For a beamformer", optional=True),
    Array("weights", "float32", "kept dipole rank", "For the minimum norm", optional=True),
)
COMMON_MODEL = Output(
    "common-model",
    "recording band window",
    Array("matrix", "float64", "rank rank", "All conditions' power, without their coupling"),
)
UNCOUPLED = Output(
    "uncoupled",
    MATRIX,
    Array("csd", "float64", "rank rank", "Its model, allowing for errors in the strongest fields"),
    Array("covariance", "float64", "rank rank", "Likewise, for LCMV", optional=True),
    Array("independent", "float64", "rank rank", "The CSD's model without that allowance"),
)


def _whole_or_in_blocks(by_source: Array) -> list[Array | Value]:
    """The forms in which `values.in_blocks` stores an array."""
    return all_optional(
        by_source,
        by_source.but(numbered_by="block", meaning="The same, where values are not kept"),
        Value("blocks", dict, "How the sources are cut into those blocks"),
    )


RESIDUAL_FILTERS = Output(
    "residual-filters",
    MATRIX,
    *_whole_or_in_blocks(Array("vectors", "float32", "2 kept rank", "Whitened by the model")),
    Array("residual", "float32", "2 rank rank", "The CSD less the model: real, then imaginary"),
)
FILTERS = Output(
    "filters",
    MATRIX,
    *_whole_or_in_blocks(
        Array("vectors", "float32", "2 kept [frequency] 2n", "Whose products give coherency")
    ),
    Array(
        "rotation", "float32", "[frequency] n", "Weighs the products that give its imaginary part"
    ),
)
WEIGHTS = Output(
    "weights",
    MATRIX,
    *_whole_or_in_blocks(Array("weights", "float64", "kept rank", "Give one signal a source")),
    Array("fitted_to", "float64", "rank rank", "What a beamformer inverted", optional=True),
)
CANCELLING = Output(
    "cancelling",
    MATRIX,
    Value("kept", float | None, "The share of its strong coupling that is shown; null if none"),
)

# Statistics
CONFOUNDS = Output("confounds", "contrast", _WARNINGS)
MAKEUP_CONFOUNDS = Output(
    "makeup-confounds", "contrast", Value("cautions", list[dict], "With what each bears on")
)
SHARES = Output(
    "shares",
    "test contrast metric seed band window",
    Array("number", "int64", "finding", "Its bundle, cluster, or cell of the table of parcels"),
    Array("spread", "float64", "finding", "Of its effect, that uncoupled sources would give"),
    Array("amplitude", "float64", "finding", "Of its effect, that power could explain"),
    is_test=True,
)
VARIANCES = Output(
    "variances", "contrast", Value("warnings", dict[str, str], "Of unequal variances, by measure")
)
TEST_NULL = Output(
    "test-null",
    "test contrast metric seed",
    Array("maxima", "float64", "span threshold permutation", "For each band and window"),
    is_test=True,
)
