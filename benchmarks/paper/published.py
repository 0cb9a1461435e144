"""The figures that the paper reports, to three decimals."""

# Tables 1 to 3, by case and method: mean l2 error and mean test R². The paper repeats its target-only
# methods for each K; these are its rows for K=7.
RECOVERY = {
    1: {
        "Lasso": (0.274, 0.561),
        "network": (0.322, 0.590),
        "baseline": (0.989, 0.214),
        "A-Trans-GLM, K=1": (0.147, 0.579),
        "A-Trans-GLM, K=4": (0.099, 0.585),
        "A-Trans-GLM, K=7": (0.077, 0.589),
        "SAE, K=1": (0.378, 0.552),
        "SAE, K=4": (0.211, 0.613),
        "SAE, K=7": (0.163, 0.627),
        "OCCE, K=1": (0.378, 0.550),
        "OCCE, K=4": (0.263, 0.593),
        "OCCE, K=7": (0.239, 0.605),
    },
    2: {
        "Lasso": (0.290, 0.535),
        "network": (0.354, 0.545),
        "baseline": (0.991, 0.203),
        "A-Trans-GLM, K=1": (0.161, 0.552),
        "A-Trans-GLM, K=4": (0.127, 0.552),
        "A-Trans-GLM, K=7": (0.208, 0.543),
        "SAE, K=1": (0.384, 0.520),
        "SAE, K=4": (0.221, 0.575),
        "SAE, K=7": (0.180, 0.589),
        "OCCE, K=1": (0.384, 0.519),
        "OCCE, K=4": (0.273, 0.555),
        "OCCE, K=7": (0.289, 0.555),
    },
    3: {
        "Lasso": (0.290, 0.535),
        "network": (0.354, 0.545),
        "baseline": (0.991, 0.203),
        "A-Trans-GLM, K=1": (0.150, 0.555),
        "A-Trans-GLM, K=4": (0.186, 0.543),
        "A-Trans-GLM, K=7": (0.198, 0.544),
        "SAE, K=1": (0.380, 0.520),
        "SAE, K=4": (0.236, 0.572),
        "SAE, K=7": (0.183, 0.588),
        "OCCE, K=1": (0.380, 0.520),
        "OCCE, K=4": (0.304, 0.546),
        "OCCE, K=7": (0.287, 0.556),
    },
}

# Table 4, by link shift and method: the percentage of runs that were right.
SELECTION = {
    0.0: {"contrast ranking": 93, "Trans-GLM ranking": 100, "Trans-GLM": 38},
    0.25: {"contrast ranking": 88, "Trans-GLM ranking": 100, "Trans-GLM": 40},
    0.5: {"contrast ranking": 80, "Trans-GLM ranking": 26, "Trans-GLM": 2},
}

# Table 5, by method: the quartiles of the test R².
CRIME = {
    "Lasso": (0.679, 0.762, 0.813),
    "A-Trans-GLM": (0.742, 0.804, 0.837),
    "network": (-0.068, 0.214, 0.418),
    "baseline": (0.791, 0.848, 0.883),
    "SAE": (0.797, 0.853, 0.885),
    "OCCE": (0.800, 0.858, 0.886),
}
