"""Which of DLMUSE's labels make up each class, gyrus and lobe of the atlas. Both sides are one.

The manual labels of the MICCAI 2012 challenge have the same numbers, with 44 and 45 for the white matter.
"""

import numpy as np

from frugal_cli.mri.anat.nomenclature import CLASSES, GYRI, LOBES

NONE = 255
# By the structure's number on the left. Whatever is not listed is CSF, which is the first class.
_CLASSES = {
    3: range(100, 208),
    2: (44, 45, *range(81, 96)),
    **{4: (51, 52), 5: (49, 50), 14: (4,), 15: (11,), 10: (59, 60), 11: (36, 37), 12: (57, 58)},
    **{13: (55, 56), 17: (47, 48), 18: (31, 32), 26: (23, 30), 28: (61, 62), 865: (75, 76)},
    **{16: (35,), 8: (38, 39, 71, 72, 73), 7: (40, 41)},
}
_LOBES = {
    **{3201: (81, 82), 3204: (83, 84), 3206: (85, 86), 3205: (87, 88)},
    **{155: (91, 92), 157: (93, 94), 192: (95,), 250: (89, 90)},
}
# The right side's labels. The left's are one higher.
_GYRI = {
    **{1002: (138,), 1005: (114,), 1006: (116,), 1007: (122, 160), 1008: (106,), 1009: (132,)},
    **{1011: (128, 144, 156, 196), 1012: (104, 136, 146, 178), 1013: (134,), 1014: (124, 140, 186)},
    **{1015: (154,), 1016: (170,), 1017: (148, 150), 1018: (118, 162), 1019: (164,), 1020: (204,)},
    **{1021: (108,), 1022: (112, 176), 1023: (166,), 1024: (182,), 1025: (168,), 1026: (100,)},
    **{1028: (152, 190, 192), 1029: (198,), 1030: (180, 184, 200), 1031: (174, 194), 1032: (120,)},
    **{1033: (202,), 1034: (206,), 1035: (102, 172), 1109: (142,)},
}


def _lookup(structures, members, otherwise):
    """For each of DLMUSE's labels, its structure's place in the list."""
    places = np.full(256, otherwise, np.uint8)
    for place, structure in enumerate(structures):
        places[list(members.get(structure.left, ()))] = place
    return places


CLASS_OF = _lookup(CLASSES, _CLASSES, 0)
LOBE_OF = _lookup(LOBES, _LOBES, NONE)
GYRUS_OF = _lookup(GYRI, {key: [*right, *np.add(right, 1)] for key, right in _GYRI.items()}, NONE)
