"""The works that a Methods section can cite. The manual's page of references lists each."""

from typing import NamedTuple


class Reference(NamedTuple):
    """A work. Its `surnames` and `year` make the citation, and `text` is its entry in a list."""

    surnames: str
    year: int | None
    text: str


class Bibliography:
    """Formats citations, and remembers which works were cited."""

    def __init__(self) -> None:
        self._cited: set[Reference] = set()

    def cite(self, reference: Reference) -> str:
        """Return a citation such as "(Efron, 1979)"."""
        self._cited.add(reference)
        year = "" if reference.year is None else f", {reference.year}"
        return f"({reference.surnames}{year})"

    def list_entries(self) -> list[str]:
        """Return the entries of the cited works, in alphabetical order."""
        return sorted(reference.text for reference in self._cited)


RCPCA = Reference(
    "Tenenhaus, Tenenhaus and Groenen",
    None,
    "Tenenhaus, M., Tenenhaus, A. and Groenen, P. J. F. Regularized Consensus PCA.",
)
RGCCA = Reference(
    "Tenenhaus and Tenenhaus",
    2011,
    "Tenenhaus, A. and Tenenhaus, M. (2011). Regularized generalized canonical correlation "
    "analysis. Psychometrika 76, 257-284.",
)
SUPERBLOCK_RGCCA = Reference(
    "Tenenhaus et al.",
    2017,
    "Tenenhaus, M., Tenenhaus, A. and Groenen, P. J. F. (2017). Regularized generalized canonical "
    "correlation analysis: a framework for sequential multiblock component methods. Psychometrika "
    "82, 737-777.",
)
MULTIGROUP_RGCCA = Reference(
    "Tenenhaus and Tenenhaus",
    2014,
    "Tenenhaus, A. and Tenenhaus, M. (2014). Regularized generalized canonical correlation "
    "analysis for multiblock or multigroup data analysis. European Journal of Operational "
    "Research 238, 391-403.",
)
SPARSE_GCCA = Reference(
    "Tenenhaus et al.",
    2014,
    "Tenenhaus, A., Philippe, C., Guillemot, V., Lê Cao, K.-A., Grill, J. and Frouin, V. (2014). "
    "Variable selection for generalized canonical correlation analysis. Biostatistics 15, "
    "569-583.",
)
KERNEL_GCCA = Reference(
    "Tenenhaus et al.",
    2015,
    "Tenenhaus, A., Philippe, C. and Frouin, V. (2015). Kernel generalized canonical correlation "
    "analysis. Computational Statistics and Data Analysis 90, 114-131.",
)
BENJAMINI_HOCHBERG = Reference(
    "Benjamini and Hochberg",
    1995,
    "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, "
    "289-300.",
)
CHESSEL_HANAFI = Reference(
    "Chessel and Hanafi",
    1996,
    "Chessel, D. and Hanafi, M. (1996). Analyses de la co-inertie de K nuages de points. Revue de "
    "Statistique Appliquée 44, 35-60.",
)
EFRON = Reference(
    "Efron",
    1979,
    "Efron, B. (1979). Bootstrap methods: another look at the jackknife. Annals of Statistics 7, "
    "1-26.",
)
ESCOFIER_PAGES = Reference(
    "Escofier and Pagès",
    1994,
    "Escofier, B. and Pagès, J. (1994). Multiple factor analysis (AFMULT package). Computational "
    "Statistics and Data Analysis 18, 121-140.",
)
FISHER = Reference(
    "Fisher",
    1936,
    "Fisher, R. A. (1936). The use of multiple measurements in taxonomic problems. Annals of "
    "Eugenics 7, 179-188.",
)
FLURY_GAUTSCHI = Reference(
    "Flury and Gautschi",
    1986,
    "Flury, B. N. and Gautschi, W. (1986). An algorithm for simultaneous orthogonal "
    "transformation of several positive definite symmetric matrices to nearly diagonal form. SIAM "
    "Journal on Scientific and Statistical Computing 7, 169-184.",
)
GOWER = Reference(
    "Gower",
    1966,
    "Gower, J. C. (1966). Some distance properties of latent root and vector methods used in "
    "multivariate analysis. Biometrika 53, 325-338.",
)
HANAFI_KIERS = Reference(
    "Hanafi and Kiers",
    2006,
    "Hanafi, M. and Kiers, H. A. L. (2006). Analysis of K sets of data, with differential "
    "emphasis on agreement between and within sets. Computational Statistics and Data Analysis "
    "51, 1491-1508.",
)
JOSSE_HUSSON = Reference(
    "Josse and Husson",
    2012,
    "Josse, J. and Husson, F. (2012). Handling missing values in exploratory multivariate data "
    "analysis methods. Journal de la Société Française de Statistique 153(2), 79-99.",
)
KLAMI = Reference(
    "Klami et al.",
    2015,
    "Klami, A., Virtanen, S., Leppäaho, E. and Kaski, S. (2015). Group factor analysis. IEEE "
    "Transactions on Neural Networks and Learning Systems 26, 2136-2147.",
)
LE = Reference(
    "Lê et al.",
    2008,
    "Lê, S., Josse, J. and Husson, F. (2008). FactoMineR: a package for multivariate analysis. "
    "Journal of Statistical Software 25(1).",
)
LEDOIT_WOLF = Reference(
    "Ledoit and Wolf",
    2004,
    "Ledoit, O. and Wolf, M. (2004). A well-conditioned estimator for large-dimensional "
    "covariance matrices. Journal of Multivariate Analysis 88, 365-411.",
)
LUPO = Reference(
    "Lupo et al.",
    2009,
    "Lupo, C. et al. (2009). Feasibility of screening broiler chicken flocks for risk markers as "
    "an aid for meat inspection. Epidemiology and Infection 137, 1086-1098.",
)
MARTIN = Reference(
    "Martin et al.",
    2007,
    "Martin, P. et al. (2007). Novel aspects of PPARalpha-mediated regulation of lipid and "
    "xenobiotic metabolism revealed through a nutrigenomic study. Hepatology.",
)
MEINSHAUSEN_BUHLMANN = Reference(
    "Meinshausen and Bühlmann",
    2010,
    "Meinshausen, N. and Bühlmann, P. (2010). Stability selection. Journal of the Royal "
    "Statistical Society B 72, 417-473.",
)
PLATT = Reference(
    "Platt",
    1999,
    "Platt, J. C. (1999). Probabilistic outputs for support vector machines and comparisons to "
    "regularized likelihood methods. In Advances in Large Margin Classifiers, 61-74. MIT Press.",
)
SCHAFER_STRIMMER = Reference(
    "Schäfer and Strimmer",
    2005,
    "Schäfer, J. and Strimmer, K. (2005). A shrinkage approach to large-scale covariance matrix "
    "estimation and implications for functional genomics. Statistical Applications in Genetics "
    "and Molecular Biology 4, 32.",
)
SMILDE = Reference(
    "Smilde et al.",
    2003,
    "Smilde, A. K., Westerhuis, J. A. and de Jong, S. (2003). A framework for sequential "
    "multiblock component methods. Journal of Chemometrics 17, 323-337.",
)
VARMA_SIMON = Reference(
    "Varma and Simon",
    2006,
    "Varma, S. and Simon, R. (2006). Bias in error estimation when using cross-validation for "
    "model selection. BMC Bioinformatics 7, 91.",
)
WESTERHUIS = Reference(
    "Westerhuis et al.",
    1998,
    "Westerhuis, J. A., Kourti, T. and MacGregor, J. F. (1998). Analysis of multiblock and "
    "hierarchical PCA and PLS models. Journal of Chemometrics 12, 301-321.",
)

# By the `reference` of a method in the catalog. Any other method is named without a citation.
BY_CATALOG_REFERENCE = {
    "Chessel and Hanafi (1996)": CHESSEL_HANAFI,
    "Escofier and Pages (1994)": ESCOFIER_PAGES,
    "Hanafi and Kiers (2006)": HANAFI_KIERS,
    "Smilde, Westerhuis and de Jong (2003)": SMILDE,
    "Tenenhaus and Tenenhaus (2011)": RGCCA,
    "Westerhuis, Kourti and MacGregor (1998)": WESTERHUIS,
}

BY_DATASET = {"chickenk": LUPO, "nutrimouse": MARTIN, "wine": LE}
