# From a BIDS folder to anomaly maps and the group report. Copy this file to your study as `Makefile`.
#
#   make BIDS=/data/bids CONTROL=control
#
# participants.tsv needs a column `group`. When a scan changes, Make starts each step again, and each
# keeps the subjects, or the model, that the change does not touch.
#
# For a corrected map of grey matter, or of lesions against a score, give permtest's design:
#
#   make MORPHOMETRY="--test age --covariates sex,head_size_mm3" SYMPTOMS="--test score --covariates lesion_volume"

BIDS ?= bids
OUT ?= results
CONTROL ?= control
FRUGAL ?= frugal
PREPROCESS_OPTIONS ?=
REFERENCE_OPTIONS ?= --spatial
DETECT_OPTIONS ?=
EVALUATE_OPTIONS ?=
MORPHOMETRY ?=
SYMPTOMS ?=

# Make cannot escape these in a rule.
ifneq ($(findstring ;,$(BIDS)$(OUT))$(findstring %,$(OUT))$(findstring =,$(OUT)),)
$(error Make cannot take ';' in BIDS, or ';', '%' or '=' in OUT. Give a link to that folder with a plainer name)
endif
ESCAPE := sed 's/[ :\#]/\\&/g'

# Folders are listed too, so that a scan that is added or removed counts as a change.
SOURCES := $(shell find -L "$(BIDS)" -mindepth 1 \( -name '.*' -o -name derivatives -o -name sourcedata \) -prune \
    -o -print | $(ESCAPE))
TARGETS := $(shell printf '%s' "$(OUT)" | $(ESCAPE))

.PHONY: all maps morphometry symptoms
all: maps $(TARGETS)/groups/report.json $(if $(MORPHOMETRY),morphometry) $(if $(SYMPTOMS),symptoms)
maps: $(TARGETS)/maps/report.json
morphometry: $(TARGETS)/morphometry/report.json
symptoms: $(TARGETS)/symptoms/report.json

$(TARGETS)/preprocessed/report.json: $(SOURCES)
	$(FRUGAL) preprocess "$(BIDS)" --template-space $(PREPROCESS_OPTIONS) -o "$(OUT)/preprocessed"

$(TARGETS)/model/report.json: $(TARGETS)/preprocessed/report.json
	$(FRUGAL) fit-reference "$(OUT)/preprocessed" --group "$(CONTROL)" $(REFERENCE_OPTIONS) -o "$(OUT)/model"

$(TARGETS)/maps/report.json: $(TARGETS)/model/report.json
	$(FRUGAL) detect "$(OUT)/model" "$(OUT)/preprocessed" --template-space $(DETECT_OPTIONS) -o "$(OUT)/maps"

$(TARGETS)/groups/report.json: $(TARGETS)/preprocessed/report.json
	$(FRUGAL) evaluate "$(OUT)/preprocessed" --control "$(CONTROL)" $(REFERENCE_OPTIONS) $(EVALUATE_OPTIONS) \
	    -o "$(OUT)/groups"

$(TARGETS)/morphometry/report.json: $(TARGETS)/preprocessed/report.json
	$(FRUGAL) permtest "$(OUT)/preprocessed/cohort_template.tsv" --feature gm --smooth 8 --tfce $(MORPHOMETRY) \
	    -o "$(OUT)/morphometry"

$(TARGETS)/symptoms/report.json: $(TARGETS)/maps/report.json
	$(FRUGAL) permtest "$(OUT)/maps/cohort_template.tsv" --feature focal --min-overlap 5 $(SYMPTOMS) \
	    -o "$(OUT)/symptoms"
