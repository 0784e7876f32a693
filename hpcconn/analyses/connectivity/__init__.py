"""Coupling between all pairs of sources, its summaries, its bundles and their links."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=[
        "all_pairs.PLANNER",
        "bundles.plan.PLANNER",
        "links.plan.PLANNER",
        "parcel_tests.PLANNER",
    ],
    accessors=["results.ConnectivityResults"],
    findings=["findings.of_bundles", "findings.of_parcels"],
    features=["features.feature_sets"],
    figures=[
        "links.figures.link_map",
        "figures.connectogram",
        "figures.degree_map",
        "figures.parcel_matrix",
        "over_time.connectivity_over_time",
        "bundles.figures.glass_brain",
        "bundles.figures.null_distribution",
        "bundles.figures.subject_values",
    ],
    sections={
        "Findings": "bundles.report.write",
        "Parcel tests": "report.write_parcel_tests",
        "Mean connectivity": "report.write_means",
        "Over time": "report.write_over_time",
    },
    methods=["report.methods", "links.report.methods"],
    exports=["export.summaries", "export.tests", "pair_export.pairs", "pair_export.variables"],
)
