# Reproductions and benchmarks. They need the [test] extra, for the peers.
#
#   make -C pipelines papers        each paper's experiment, saying whether its data are public or simulated
#   make -C pipelines table1        the mixtures beside neural networks; needs WORK=FOLDER and the [networks] extra
#   make -C pipelines benchmarks    every benchmark; run nothing else meanwhile. Add -k to go on after a miss
#   make -C pipelines tuning        constants chosen on some people, and the figures of the others
#   make -C pipelines atlas         the atlas of the segmentation, which ships in frugal_cli/data
#   make -C pipelines lesions       the lesion rule, which ships there too; needs WORK=FOLDER
#   make -C pipelines builtin       the reference that ships there too; needs WORK=FOLDER
#   make -C pipelines sample-data   sample_data/, from the simulators
#
# FRUGAL_TEST_DATA names the folder of public data that docs/architecture.md describes.

PYTHON ?= python
# For the simulators in tests/phantoms.
export PYTHONPATH := $(abspath ..)$(if $(PYTHONPATH),:$(PYTHONPATH))
PAPERS := $(wildcard papers/*.py)
BENCHMARKS := $(filter-out benchmarks/harness.py,$(wildcard benchmarks/*.py))
TUNING := $(filter-out tuning/search.py,$(wildcard tuning/*.py))
SAMPLES := $(wildcard sample_data/*.py)

.NOTPARALLEL:
.PHONY: papers table1 atlas lesions builtin benchmarks tuning sample-data $(PAPERS) $(BENCHMARKS) $(TUNING) $(SAMPLES)
papers: $(PAPERS)
benchmarks: $(BENCHMARKS)
tuning: $(TUNING)
sample-data: $(SAMPLES)

$(TUNING): PYTHONPATH := $(abspath benchmarks):$(PYTHONPATH)

atlas:
	$(PYTHON) atlas/fit.py $(or $(FRUGAL_TEST_DATA),$(error set FRUGAL_TEST_DATA))/ixi-labels

lesions builtin:
	$(PYTHON) $@/fit.py $(or $(FRUGAL_TEST_DATA),$(error set FRUGAL_TEST_DATA)) $(or $(WORK),$(error set WORK to a folder for the scans))

table1:
	$(PYTHON) papers/oudoumanessah2023_table1 $(or $(WORK),$(error set WORK to a folder for the scans and results))

$(PAPERS) $(BENCHMARKS) $(TUNING) $(SAMPLES):
	$(PYTHON) $@
