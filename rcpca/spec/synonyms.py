"""What users of R, RGCCA, mixOmics and FactoMineR may write, and how a spec says it.

Only error messages use these tables. A *synonym* is another word for one of ours, and is offered
with "did you mean". *Advice* is for a word that no single word of ours replaces, and it keeps a
look-alike from being suggested: spls is not a misspelling of pls. Keys are in lower case.
"""


def _expand_keys(table: dict[str, str]) -> dict[str, str]:
    """Return the table with an entry for each of the space-separated words of a key."""
    expanded = {}
    for words, value in table.items():
        expanded.update(dict.fromkeys(words.split(), value))
    return expanded


OPTION_SYNONYMS = _expand_keys(
    {
        "scale_block scale.block scale_blocks": "block_scale",
        "scale.unit scale_unit standardize standardise": "scale",
        "ncp nf nfactors num_factors n_components ncomponents components": "ncomp",
        "na.action na_action na_method na.method": "na",
        "n_iter_max iter.max maxit maxiter niter": "max_iter",
        "row.w row_w weights sample_weight": "row_weights",
        "nstart n_init": "starts",
        "random_state set.seed": "seed",
        "tolerance eps epsilon": "tol",
        "shrinkage": "tau",
        "covariates": "adjust",
        "study": "groups",
    }
)

OPTION_ADVICE = _expand_keys(
    {
        "superblock": "The formula decides: super ~ . has a superblock, and . ~~ . has none.",
        "connection design": "The formulas link the blocks, as in X1 ~~ X2 + 0.5*X3.",
        "response y indy": "Put the response into the data, and its name on the left: Y ~ .",
        "blocks block x data": "The data is the second argument, as in rcpca.fit(spec, data).",
        "keepx keepy": "Write a sparse term, as in S(X, keep=20) or S(X, keep=c(20, 10)).",
        "comp_orth": "Use deflation: the default gives orthogonal components, and "
        "deflation=loading orthogonal weights.",
        "center centre": "The variables are always centred. Remove it.",
        "bias": "Variances are always divided by n, as with bias=TRUE. Remove it.",
        "init": "The algorithm chooses its own starts, and starts=20 adds random ones.",
        "verbose quiet graph scannf": "A fit prints and draws nothing. Remove it.",
        "na.rm na_rm": "Use na=drop to drop incomplete rows, or na=model to impute them.",
        "mode modes": "A block's mode is in its term, as in A(X1) + B(X2). The canonical mode "
        "of mixOmics is X1 ~~ X2, and its regression mode Y ~ X.",
        "group name.group": "Define blocks of columns in the formula, as in A(one = x1:x5) + "
        "A(two = x6:x8). For groups of rows, the option is groups.",
        "type": "Text columns are categories, and factor(X) makes numbers so. To scale one "
        "block, write A(X, scale=true).",
        "quali.sup quanti.sup num.group.sup": "Leave supplementary variables out of the formula, "
        "and pass them to rcpca.describe.",
        "ind.sup": "Leave supplementary rows out of the data, and pass them to result.transform.",
        "subset": "Select the rows before you pass the data.",
        "multilevel": "Name the subjects' column twice: subject=patient, groups=patient.",
        "logratio": "Write a transform in the formula, as in clr(X, offset=1).",
        "near.zero.var": "Write a filter in the formula, as in prevalent(X) or top(X, n=500).",
        "lambda lambda1 lambda2": "Shrinkage is tau, from 0 to 1, as in R(X, tau=0.1).",
        "formula": "The formula is the first argument, as in rcpca.fit(spec, data).",
        "validation folds n_folds nrepeat n_run": "rcpca.validate and rcpca.tune cross-validate. "
        "They take the number of folds as cv, and of repetitions as repeats.",
    }
)

_TAU_SYNONYMS = {"optimal": "auto"}

# For each option, the synonyms of its values.
VALUE_SYNONYMS = {
    "tau": _TAU_SYNONYMS,
    "tau_super": _TAU_SYNONYMS,
    "block_scale": _expand_keys({"true t": "inertia", "false f null": "none", "mfa": "lambda1"}),
    "na": _expand_keys({"na.omit na.exclude exclude complete": "drop", "na.fail fail": "error"}),
    "priors": _expand_keys({"uniform balanced": "equal"}),
    "kernel": _expand_keys({"gaussian radial": "rbf", "bray": "braycurtis"}),
    "method": _expand_keys({"mbpca": "cpca", "cancor": "cca", "prcomp": "pca", "plsr": "pls"}),
}

_TAU_ADVICE = {"a": "Mode A is 1.", "b": "Mode B is 0."}

# For each option, advice on values that it does not take.
VALUE_ADVICE = {
    "tau": _TAU_ADVICE,
    "tau_super": _TAU_ADVICE,
    "scheme": {"horst": "Horst's scheme is m=1, with signed=true if there is no superblock."},
    "na": _expand_keys(
        {"na.ignore na.pass ignore mean true": "Of these, impute and model keep incomplete rows."}
    ),
    "method": _expand_keys(
        {
            "rgcca": "RGCCA needs no method: write . ~~ . | tau=0.5",
            "sgcca scca": "Sparsity is in the terms: write S(., sparsity=0.5) ~~ .",
            "rcc rcca": "Regularized CCA needs no method: write X1 ~~ X2 | tau=0.1",
            "plsda block.pls block.plsda mbplsda": "It needs no method: write Y ~ .",
            "spls splsda block.spls block.splsda diablo": "Sparsity is in the terms: write "
            "Y ~ S(., keep=20)",
            "spca": "Sparsity is in the terms: write super ~ S(X, keep=20)",
            "kpca kcca": "A kernel is in the term, as in K(X).",
            "mca famd": "Text columns are categories: use method=pca, scale=true.",
            "mofa": "For the same questions, fit method=mfa and use rcpca.rotate.",
            "ca dmfa gpa hmfa ica ipca jive lda opls pcr ppca sipca statis": "rcpca does not "
            "have that method.",
            "pcoa": "A distance is in the term, as in super ~ K(X, kernel=braycurtis).",
        }
    ),
}

# Advice on arguments that a transform does not take.
ARGUMENT_ADVICE = {("log", "base"): "For another base, write log2(X) or log10(X)."}

# Advice on the terms 0, 1 and - 1 of an R formula.
INTERCEPT_ADVICE = "The variables are always centred, so a formula has no term for the intercept."

# Advice on functions that are not transforms.
CALL_ADVICE = {
    "log1p": "Write log(X, offset=1).",
    "ln": "Write log(X).",
    "scale": "Write (X, scale=true).",
    "pareto": "Write (X, scale=pareto).",
    "as.factor": "Write factor(X).",
    **_expand_keys(
        {
            "i poly exp bs ns as.numeric": "Add the computed column to the data, and name it.",
            "c cbind list": "Join blocks with '+'. To make one block of several columns, write "
            "(name = x1 + x2).",
        }
    ),
}
