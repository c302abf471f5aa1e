"""The names and the forms of numbers that the verdict, the tables and the figures share."""

TOPICS = {
    "accuracy": "Accuracy",
    "baselines": "Baselines",
    "speed": "Speed",
    "worst": "Worst case",
    "next": "Next step",
}
INTERVALS = {"train": "[0, T1]", "validation": "(T1, T2]", "extrapolation": "(T2, T]", "all": "[0, T]"}
PARTS = {
    "surrogate": "the model",
    "autoencoder": "its autoencoder's part",
    "dynamics": "its dynamics' part",
    "pod_projection": "POD projection",
    "pod_interpolation": "POD with interpolation",
    "operator_inference": "operator inference",
}


def percent(error: float | None) -> str:
    if error is None:
        return "not finite"
    return f"{rounded(100 * error)}%"


def rounded(value: float) -> str:
    """Keeps two digits. Only a value below 1e-4 or from 1e10 on gets an exponent."""
    return f"{float(f'{value:.2g}'):,.10g}"
