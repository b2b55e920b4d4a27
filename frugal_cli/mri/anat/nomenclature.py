"""The segmentation's structures, with the numbers and names of FreeSurfer's lookup table."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Structure:
    """A structure of the midline has one number. In the others' `name`, {Side} or {h} stands for the side."""

    left: int
    right: int
    name: str
    words: str

    def names(self) -> dict[int, str]:
        sides = ((self.left, "Left", "lh"), (self.right, "Right", "rh"))
        return {number: self.name.format(Side=side, h=short) for number, side, short in sides}

    def places(self) -> dict[int, str]:
        if self.left == self.right:
            return {self.left: self.words}
        return {self.left: f"left {self.words}", self.right: f"right {self.words}"}


def _pair(left: int, right: int, name: str, words: str = "") -> Structure:
    return Structure(left, right, f"{{Side}}-{name}", words or name.lower().replace("-", " "))


def _gyrus(number: int, name: str, words: str) -> Structure:
    return Structure(1000 + number, 2000 + number, f"ctx-{{h}}-{name}", words)


def _lobe(number: int, lobe: str) -> Structure:
    return Structure(3200 + number, 4200 + number, f"wm-{{h}}-{lobe}-lobe", f"{lobe} white matter")


CSF = Structure(24, 24, "CSF", "CSF")
CORTEX = _pair(3, 42, "Cerebral-Cortex")
WHITE_MATTER = _pair(2, 41, "Cerebral-White-Matter")
LATERAL_VENTRICLE = _pair(4, 43, "Lateral-Ventricle")
VENTRICLES = (
    LATERAL_VENTRICLE,
    _pair(5, 44, "Inf-Lat-Vent", "temporal horn"),
    Structure(14, 14, "3rd-Ventricle", "third ventricle"),
    Structure(15, 15, "4th-Ventricle", "fourth ventricle"),
)
# What the atlas tells apart by intensity. Its arrays hold places in this list and in the next two.
CLASSES = (
    CSF,
    CORTEX,
    WHITE_MATTER,
    *VENTRICLES,
    _pair(10, 49, "Thalamus"),
    _pair(11, 50, "Caudate"),
    _pair(12, 51, "Putamen"),
    _pair(13, 52, "Pallidum"),
    _pair(17, 53, "Hippocampus"),
    _pair(18, 54, "Amygdala"),
    _pair(26, 58, "Accumbens-area", "accumbens"),
    _pair(28, 60, "VentralDC", "ventral diencephalon"),
    _pair(865, 866, "Basal-Forebrain"),
    Structure(16, 16, "Brain-Stem", "brainstem"),
    _pair(8, 47, "Cerebellum-Cortex", "cerebellar cortex"),
    _pair(7, 46, "Cerebellum-White-Matter", "cerebellar white matter"),
)
GYRI = (
    _gyrus(2, "caudalanteriorcingulate", "middle cingulate gyrus"),
    _gyrus(5, "cuneus", "cuneus"),
    _gyrus(6, "entorhinal", "entorhinal cortex"),
    _gyrus(7, "fusiform", "fusiform gyrus"),
    _gyrus(8, "inferiorparietal", "angular gyrus"),
    _gyrus(9, "inferiortemporal", "inferior temporal gyrus"),
    _gyrus(11, "lateraloccipital", "lateral occipital cortex"),
    _gyrus(12, "lateralorbitofrontal", "lateral orbitofrontal cortex"),
    _gyrus(13, "lingual", "lingual gyrus"),
    _gyrus(14, "medialorbitofrontal", "medial orbitofrontal cortex"),
    _gyrus(15, "middletemporal", "middle temporal gyrus"),
    _gyrus(16, "parahippocampal", "parahippocampal gyrus"),
    _gyrus(17, "paracentral", "paracentral lobule"),
    _gyrus(18, "parsopercularis", "pars opercularis"),
    _gyrus(19, "parsorbitalis", "pars orbitalis"),
    _gyrus(20, "parstriangularis", "pars triangularis"),
    _gyrus(21, "pericalcarine", "calcarine cortex"),
    _gyrus(22, "postcentral", "postcentral gyrus"),
    _gyrus(23, "posteriorcingulate", "posterior cingulate gyrus"),
    _gyrus(24, "precentral", "precentral gyrus"),
    _gyrus(25, "precuneus", "precuneus"),
    _gyrus(26, "rostralanteriorcingulate", "anterior cingulate gyrus"),
    _gyrus(28, "superiorfrontal", "superior frontal gyrus"),
    _gyrus(29, "superiorparietal", "superior parietal lobule"),
    _gyrus(30, "superiortemporal", "superior temporal gyrus"),
    _gyrus(31, "supramarginal", "supramarginal gyrus"),
    _gyrus(32, "frontalpole", "frontal pole"),
    _gyrus(33, "temporalpole", "temporal pole"),
    _gyrus(34, "transversetemporal", "transverse temporal gyrus"),
    _gyrus(35, "insula", "insula"),
    # Desikan's atlas splits this gyrus, and the labels that ours is fitted to do not.
    _gyrus(109, "G_frontal_middle", "middle frontal gyrus"),
)
LOBES = (
    _lobe(1, "frontal"),
    _lobe(4, "occipital"),
    _lobe(5, "temporal"),
    _lobe(6, "parietal"),
    _pair(155, 156, "IntCapsule-Ant", "anterior limb of the internal capsule"),
    _pair(157, 158, "IntCapsule-Pos", "posterior limb of the internal capsule"),
    Structure(192, 192, "Corpus_Callosum", "corpus callosum"),
    Structure(250, 250, "Fornix", "fornix"),
)
_ALL = (*CLASSES, *GYRI, *LOBES)
# By label, FreeSurfer's name, and the plain words for the place.
NAMES = dict(sorted(pair for one in _ALL for pair in one.names().items()))
PLACES = dict(pair for one in _ALL for pair in one.places().items())

_SIDE = re.compile(r"^(left|right|lh|rh|l|r)[-_ .]|[-_ .](left|right|lh|rh|l|r)(?=$|[-_ .])", re.IGNORECASE)


def split_side(name: str) -> tuple[str, str | None]:
    """A structure's name without its side, and "left", "right" or None. Any atlas's spelling will do."""
    if not (found := _SIDE.search(name)):
        return name, None
    side = "left" if (found[1] or found[2]).lower().startswith("l") else "right"
    return name[: found.start()] + name[found.end() :], side


# By FreeSurfer's name, with or without its side, the plain words.
WORDS = {NAMES[label]: words for label, words in PLACES.items()}
WORDS |= {split_side(NAMES[one.left])[0]: one.words for one in _ALL}
