"""Every work that a page may cite, as a line of text and as BibTeX."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

# Authors | year | title | journal or "In" a book | volume | pages | DOI. Blank lines separate works.
_TABLE = """
Andersson JLR, Skare S, Ashburner J | 2003 | How to correct susceptibility distortions in spin-echo
echo-planar images: application to diffusion tensor imaging | NeuroImage | 20 | 870-888 |

Andersson JLR, Sotiropoulos SN | 2016 | An integrated approach to correction for off-resonance effects and
subject movement in diffusion MR imaging | NeuroImage | 125 | 1063-1078 |

Arsigny V, Fillard P, Pennec X, Ayache N | 2007 | Geometric means in a novel vector space structure on
symmetric positive-definite matrices | SIAM Journal on Matrix Analysis and Applications | 29 | 328-347 |

Avants BB, Epstein CL, Grossman M, Gee JC | 2008 | Symmetric diffeomorphic image registration with
cross-correlation: evaluating automated labeling of elderly and neurodegenerative brain | Medical Image
Analysis | 12 | 26-41 |

Benjamini Y, Hochberg Y | 1995 | Controlling the false discovery rate: a practical and powerful approach to
multiple testing | Journal of the Royal Statistical Society B | 57 | 289-300 |

Besag J, Clifford P | 1989 | Generalized Monte Carlo significance tests | Biometrika | 76 | 633-642 |

Buckner RL, Head D, Parker J, Fotenos AF, Marcus D, Morris JC, Snyder AZ | 2004 | A unified approach for
morphometric and functional data analysis in young, old, and demented adults using automated atlas-based head
size normalization: reliability and validation against manual measurement of total intracranial volume |
NeuroImage | 23 | 724-738 |

Bullmore ET, Suckling J, Overmeyer S, Rabe-Hesketh S, Taylor E, Brammer MJ | 1999 | Global, voxel, and cluster
tests, by theory and permutation, for a difference between two groups of structural MR images of the brain |
IEEE Transactions on Medical Imaging | 18 | 32-42 | 10.1109/42.750253

Cappé O, Moulines E | 2009 | On-line expectation-maximization algorithm for latent data models | Journal of
the Royal Statistical Society B | 71 | 593-613 | 10.1111/j.1467-9868.2009.00698.x

Chan TF, Golub GH, LeVeque RJ | 1983 | Algorithms for computing the sample variance: analysis and
recommendations | The American Statistician | 37 | 242-247 |

Chung MK, Dalton KM, Shen L, Evans AC, Davidson RJ | 2007 | Weighted Fourier series representation and its
application to quantifying the amount of gray matter | IEEE Transactions on Medical Imaging | 26 | 566-581 |

Chung MK, others | 2019 | Rapid acceleration of the permutation test via transpositions | In Connectomics in
NeuroImaging, LNCS | 11848 | 42-53 |

Coupé P, Yger P, Prima S, Hellier P, Kervrann C, Barillot C | 2008 | An optimized blockwise nonlocal means
denoising filter for 3-D magnetic resonance images | IEEE Transactions on Medical Imaging | 27 | 425-441 |

Crawford JR, Howell DC | 1998 | Comparing an individual's test score against norms derived from small samples
| The Clinical Neuropsychologist | 12 | 482-486 |

Deng Y, Rangarajan A, others | 2014 | A Riemannian framework for matching point clouds represented by the
Schrödinger distance transform | In CVPR | | |

Fischl B, others | 2002 | Whole brain segmentation: automated labeling of neuroanatomical structures in the
human brain | Neuron | 33 | 341-355 |

Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL | 2011 | Unbiased average age-appropriate
atlases for pediatric studies | NeuroImage | 54 | 313-327 | 10.1016/j.neuroimage.2010.07.033

Freedman D, Lane D | 1983 | A nonstochastic interpretation of reported significance levels | Journal of
Business and Economic Statistics | 1 | 292-298 |

Garyfallidis E, others | 2014 | Dipy, a library for the analysis of diffusion MRI data | Frontiers in
Neuroinformatics | 8 | 8 |

Ho J, Cheng G, Salehian H, Vemuri BC | 2013 | Recursive Karcher expectation estimators and geometric law of
large numbers | In AISTATS | | 325-332 |

Huzurbazar S, Kuang D, Lee L | 2016 | A landmark-based algorithm for automatic pattern recognition and
abnormality detection | arXiv:1602.05572 | | |

MacKinnon JG, White H | 1985 | Some heteroskedasticity-consistent covariance matrix estimators with improved
finite sample properties | Journal of Econometrics | 29 | 305-325 |

Nichols TE, Holmes AP | 2002 | Nonparametric permutation tests for functional neuroimaging: a primer with
examples | Human Brain Mapping | 15 | 1-25 | 10.1002/hbm.1058

Oudoumanessah G, Lartizien C, Dojat M, Forbes F | 2023 | Towards frugal unsupervised detection of subtle
abnormalities in medical imaging | In MICCAI, LNCS | 14222 | | 10.1007/978-3-031-43898-1_40

Pauli WM, Nili AN, Tyszka JM | 2018 | A high-resolution probabilistic in vivo atlas of human subcortical brain
nuclei | Scientific Data | 5 | 180063 | 10.1038/sdata.2018.63

Phipson B, Smyth GK | 2010 | Permutation p-values should never be zero: calculating exact p-values when
permutations are randomly drawn | Statistical Applications in Genetics and Molecular Biology | 9 | 39 |

Ruthotto L, Kugel H, Olesch J, Fischer B, Modersitzki J, Burger M, Wolters CH | 2012 | Diffeomorphic
susceptibility artifact correction of diffusion-weighted magnetic resonance images |
 Physics in Medicine and Biology | 57 | 5715-5731 |

Salehian H, Chakraborty R, Ofori E, Vaillancourt D, Vemuri BC | 2015 | An efficient recursive estimator of the
Fréchet mean on a hypersphere with applications to medical image analysis | In Mathematical Foundations of
Computational Anatomy | | |

Smith SM, Nichols TE | 2009 | Threshold-free cluster enhancement: addressing problems of smoothing, threshold
dependence and localisation in cluster inference | NeuroImage | 44 | 83-98 |

Smyth GK, Michaud J, Scott HS | 2005 | Use of within-array replicate spots for assessing differential
expression in microarray experiments | Bioinformatics | 21 | 2067-2075 |

Songdechakraiwut T, Chung MK | 2023 | Topological learning for brain networks | Annals of Applied Statistics |
17 | 403-433 |

Van Leemput K, Maes F, Vandermeulen D, Suetens P | 1999 | Automated model-based bias field correction of MR
images of the brain | IEEE Transactions on Medical Imaging | 18 | 885-896 |

Vardi Y, Zhang CH | 2000 | The multivariate L1-median and associated data depth | Proceedings of the National
Academy of Sciences | 97 | 1423-1426 |

Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, Fieremans E | 2016 | Denoising of diffusion MRI
using random matrix theory | NeuroImage | 142 | 394-406 |

Welford BP | 1962 | Note on a method for calculating corrected sums of squares and products | Technometrics |
4 | 419-420 |

Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE | 2014 | Permutation inference for the general linear
model | NeuroImage | 92 | 381-397 |

Yang CH, Vemuri BC | 2019 | Shrinkage estimation on the manifold of symmetric positive-definite matrices with
applications to neuroimaging | In IPMI, LNCS | 11492 | | 10.1007/978-3-030-20351-1_44

Zalesky A, Fornito A, Bullmore ET | 2010 | Network-based statistic: identifying differences in brain
networks | NeuroImage | 53 | 1197-1207 |
"""


def _bibtex_name(author: str) -> str:
    surname, _, initials = author.rpartition(" ")
    return f"{surname}, {' '.join(f'{letter}.' for letter in initials)}" if surname else author


@dataclass(frozen=True)
class Citation:
    authors: str
    year: str
    title: str
    venue: str
    volume: str
    pages: str
    doi: str

    @property
    def surname(self) -> str:
        return self.authors.split(",")[0].rpartition(" ")[0]

    def __str__(self) -> str:
        numbers = ", ".join(filter(None, (self.volume, self.pages.replace("-", "–"))))
        source = f"{self.venue} {numbers}".strip()
        doi = f" doi:{self.doi}" if self.doi else ""
        return f"{self.authors.replace(', others', ' et al.')} ({self.year}). {self.title}. {source}.{doi}"

    def bibtex(self) -> str:
        key = re.sub("[^a-z]", "", unicodedata.normalize("NFKD", self.surname.lower())) + self.year
        in_book = self.venue.startswith("In ")
        fields = {
            "author": " and ".join(map(_bibtex_name, self.authors.split(", "))),
            "title": f"{{{self.title}}}",
            "booktitle" if in_book else "journal": self.venue.removeprefix("In "),
            "year": self.year,
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
            "doi": self.doi,
        }
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        return f"@{'inproceedings' if in_book else 'article'}{{{key},\n{lines}}}\n"


CITATIONS = [Citation(*(" ".join(cell.split()) for cell in row.split("|"))) for row in _TABLE.split("\n\n")]


def cited_in(text: str) -> list[str]:
    """The works that a text cites as "Fonov et al. 2011" or "Cappé and Moulines 2009"."""
    pattern = r"\b{0.surname}( et al\.| and \w+)? \(?{0.year}"
    return [str(work) for work in CITATIONS if re.search(pattern.format(work), text)]


def look_up(reference: str) -> Citation | str:
    """The work whose first author and year a reference starts with, or else the reference as it is."""
    pattern = r"{0.surname}\b[^\d;]*?{0.year}"
    return next((work for work in CITATIONS if re.match(pattern.format(work), reference)), reference)


def bibliography(works: Iterable[Citation | str]) -> str:
    return "\n".join(
        work.bibtex() if isinstance(work, Citation) else f"@misc{{frugal{number},\n  note = {{{work}}},\n}}\n"
        for number, work in enumerate(works, 1)
    )
