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
BOUGEARD = Reference(
    "Bougeard et al.",
    2011,
    "Bougeard, S., Qannari, E. M. and Rose, N. (2011). Multiblock redundancy analysis: "
    "interpretation tools and application in epidemiology. Journal of Chemometrics 25, 467-475.",
)
CARROLL = Reference(
    "Carroll",
    1968,
    "Carroll, J. D. (1968). A generalization of canonical correlation analysis to three or more "
    "sets of variables. In Proceedings of the 76th Convention of the American Psychological "
    "Association, 227-228.",
)
CARROLL_COMPANION = Reference(
    "Carroll",
    1968,
    "Carroll, J. D. (1968). Equations and tables for a generalization of canonical correlation "
    "analysis to three or more sets of variables. Unpublished companion paper.",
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
HANAFI = Reference(
    "Hanafi",
    2007,
    "Hanafi, M. (2007). PLS path modelling: computation of latent variables with the estimation "
    "mode B. Computational Statistics 22, 275-292.",
)
HANAFI_KIERS = Reference(
    "Hanafi and Kiers",
    2006,
    "Hanafi, M. and Kiers, H. A. L. (2006). Analysis of K sets of data, with differential "
    "emphasis on agreement between and within sets. Computational Statistics and Data Analysis "
    "51, 1491-1508.",
)
HORST_MAXVAR = Reference(
    "Horst",
    1961,
    "Horst, P. (1961). Generalized canonical correlations and their applications to experimental "
    "data. Journal of Clinical Psychology 17, 331-347.",
)
HORST_SUMCOR = Reference(
    "Horst",
    1961,
    "Horst, P. (1961). Relations among m sets of measures. Psychometrika 26, 129-149.",
)
HOTELLING = Reference(
    "Hotelling",
    1936,
    "Hotelling, H. (1936). Relations between two sets of variates. Biometrika 28, 321-377.",
)
JOSSE_HUSSON = Reference(
    "Josse and Husson",
    2012,
    "Josse, J. and Husson, F. (2012). Handling missing values in exploratory multivariate data "
    "analysis methods. Journal de la Société Française de Statistique 153(2), 79-99.",
)
KETTENRING = Reference(
    "Kettenring",
    1971,
    "Kettenring, J. R. (1971). Canonical analysis of several sets of variables. Biometrika 58, "
    "433-451.",
)
KLAMI = Reference(
    "Klami et al.",
    2015,
    "Klami, A., Virtanen, S., Leppäaho, E. and Kaski, S. (2015). Group factor analysis. IEEE "
    "Transactions on Neural Networks and Learning Systems 26, 2136-2147.",
)
KRAMER = Reference(
    "Krämer",
    2007,
    "Krämer, N. (2007). Analysis of high-dimensional data with partial least squares and "
    "boosting. Doctoral dissertation, Technische Universität Berlin.",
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
LOHMOLLER = Reference(
    "Lohmöller",
    1989,
    "Lohmöller, J.-B. (1989). Latent Variable Path Modeling with Partial Least Squares. "
    "Physica-Verlag.",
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
PEARSON = Reference(
    "Pearson",
    1901,
    "Pearson, K. (1901). On lines and planes of closest fit to systems of points in space. "
    "Philosophical Magazine 2, 559-572.",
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
SINGH = Reference(
    "Singh et al.",
    2019,
    "Singh, A. et al. (2019). DIABLO: an integrative approach for identifying key molecular "
    "drivers from multi-omics assays. Bioinformatics 35, 3055-3062.",
)
SMILDE = Reference(
    "Smilde et al.",
    2003,
    "Smilde, A. K., Westerhuis, J. A. and de Jong, S. (2003). A framework for sequential "
    "multiblock component methods. Journal of Chemometrics 17, 323-337.",
)
TUCKER = Reference(
    "Tucker",
    1958,
    "Tucker, L. R. (1958). An inter-battery method of factor analysis. Psychometrika 23, 111-136.",
)
VAN_DE_GEER = Reference(
    "Van de Geer",
    1984,
    "Van de Geer, J. P. (1984). Linear relations among k sets of variables. Psychometrika 49, "
    "79-94.",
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
WOLD_CONSENSUS = Reference(
    "Wold et al.",
    1987,
    "Wold, S., Hellberg, S., Lundstedt, T., Sjöström, M. and Wold, H. (1987). PLS modelling with "
    "latent variables in two or more dimensions. In Proceedings of the Symposium on PLS Model "
    "Building: Theory and Application. Frankfurt am Main.",
)
WOLD_PATH_MODELS = Reference(
    "Wold",
    1982,
    "Wold, H. (1982). Soft modeling: the basic design and some extensions. In Systems under "
    "Indirect Observation, part 2, 1-54. North-Holland.",
)
WOLD_PLS = Reference(
    "Wold et al.",
    1983,
    "Wold, S., Martens, H. and Wold, H. (1983). The multivariate calibration problem in chemistry "
    "solved by the PLS method. In Matrix Pencils, 286-293. Springer.",
)

# By the `reference` of a method in the catalog, unless that is the paper on regularized consensus
# PCA, which every report cites. Of several works by one author, the first is cited.
BY_CATALOG_REFERENCE = {
    "Bougeard, Qannari and Rose (2011)": BOUGEARD,
    "Carroll (1968a)": CARROLL,
    "Carroll (1968b)": CARROLL_COMPANION,
    "Chessel and Hanafi (1996)": CHESSEL_HANAFI,
    "Escofier and Pages (1994)": ESCOFIER_PAGES,
    "Hanafi (2007)": HANAFI,
    "Hanafi and Kiers (2006)": HANAFI_KIERS,
    "Horst (1961)": HORST_SUMCOR,
    "Horst (1961a, 1961b, 1965)": HORST_SUMCOR,
    "Horst (1961b, 1965)": HORST_MAXVAR,
    "Hotelling (1936)": HOTELLING,
    "Kettenring (1971)": KETTENRING,
    "Kramer (2007)": KRAMER,
    "Lohmoller (1989)": LOHMOLLER,
    "Pearson (1901)": PEARSON,
    "Smilde, Westerhuis and de Jong (2003)": SMILDE,
    "Tenenhaus and Tenenhaus (2011)": RGCCA,
    "Tucker (1958)": TUCKER,
    "Van de Geer (1984)": VAN_DE_GEER,
    "Westerhuis, Kourti and MacGregor (1998)": WESTERHUIS,
    "Wold (1982)": WOLD_PATH_MODELS,
    "Wold, Hellberg, Lundstedt, Sjostrom and Wold (1987)": WOLD_CONSENSUS,
    "Wold, Martens and Wold (1983)": WOLD_PLS,
}

BY_DATASET = {"chickenk": LUPO, "nutrimouse": MARTIN, "wine": LE}
