"""The sources of the methods. A report lists those that its Methods cite."""

REFERENCES = {
    "Armstrong, Gasparrini and Tobias, 2014": (
        "Conditional Poisson models: a flexible alternative to conditional logistic case "
        "cross-over "
        "analysis. BMC Medical Research Methodology"
    ),
    "Chipman, George and McCulloch, 2010": (
        "BART: Bayesian additive regression trees. The Annals of Applied Statistics"
    ),
    "Englert, Ebelt and Chang": (
        "Estimating Heterogeneous Exposure Effects in the Case-Crossover Design using BART. "
        "arXiv:2311.12016"
    ),
    "Gasparrini, Armstrong and Kenward, 2010": (
        "Distributed lag non-linear models. Statistics in Medicine"
    ),
    "Gasparrini and Leone, 2014": (
        "Attributable risk from distributed lag models. BMC Medical Research Methodology"
    ),
    "Giordano and Broderick, 2023": "The Bayesian Infinitesimal Jackknife for Variance. arXiv",
    "Hemerik, Goeman and Finos, 2020": (
        "Robust testing in generalized linear models by sign flipping score contributions. Journal "
        "of the Royal Statistical Society, Series B"
    ),
    "Janes, Sheppard and Lumley, 2005": (
        "Case-crossover analyses of air pollution exposure data: referent selection strategies and "
        "their implications for bias. Epidemiology"
    ),
    "Twala, Jones and Hand, 2008": (
        "Good methods for coping with missing data in decision trees. Pattern Recognition Letters"
    ),
    "Vehtari, Gelman and Gabry, 2017": (
        "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC. "
        "Statistics and Computing"
    ),
}


def cited(paragraphs: list[str]) -> list[str]:
    """Return the references that some text cites."""
    text = " ".join(paragraphs)
    return [f"{authors}. {title}." for authors, title in REFERENCES.items() if authors in text]
