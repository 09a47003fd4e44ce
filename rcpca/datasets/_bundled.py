"""The blocks of each bundled data set, by first and last column, and the credit for it."""

from typing import NamedTuple


class Bundled(NamedTuple):
    blocks: dict[str, tuple[str, str]]
    description: str


BUNDLED = {
    "wine": Bundled(
        {
            "rest": ("Odor.Intensity.before.shaking", "Spice.before.shaking"),
            "visual": ("Visual.intensity", "Surface.feeling"),
            "shaken": ("Odor.Intensity", "Aroma.quality"),
            "taste": ("Attack.intensity", "Harmony"),
        },
        "21 Loire wines rated by a sensory panel: smell at rest, appearance, smell after shaking, "
        "and taste. The metadata has the appellation, the soil and two overall ratings.\n"
        "Data: INRA Angers. Taken from the R package FactoMineR 2.7 (GPL >= 2).",
    ),
    "nutrimouse": Bundled(
        {"gene": ("X36b4", "mHMGCoAS"), "lipid": ("C14.0", "C22.6n.3")},
        "40 mice: the expression of 120 liver genes, and 21 fatty acids. The metadata has the diet "
        "and the genotype.\n"
        "Data: Martin et al., 2007. Taken from the Python package mvlearn 0.5.0 (MIT).",
    ),
    "chickenk": Bundled(
        {
            "mortality": ("Mort7", "Condemn"),
            "farm": ("Area", "Renov"),
            "history": ("Vitmin", "NbChick"),
            "flock": ("Typrod", "Freqchicken"),
            "transport": ("LoadType", "Evisc"),
        },
        "351 broiler flocks: their losses, and four groups of risk factors.\n"
        "Data: Lupo et al., 2009. Taken from the R package ade4 1.7.22 (GPL >= 2).",
    ),
}
