PYTHON ?= python3
BIN := .venv/bin

.PHONY: links sensitivity regions findings baseline-nulls spread install demo site test test-long test-lowest lint benchmark truth faults host-faults real-noise generated test-image

install: .venv/installed

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/installed: setup.cfg pyproject.toml | $(BIN)/uv
	$(BIN)/python -m pip install --quiet --editable '.[mpich,dev]'
	touch $@

demo: install
	$(BIN)/hpcconn demo demo

test: install
	$(BIN)/python -m compileall -q hpcconn
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder -m 'not long'

test-long: install
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m long

# Exactly the versions that setup.cfg gives as lower bounds
.venv/lowest/installed: setup.cfg | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(@D)
	sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg > $(@D)/bounds.txt
	$(BIN)/uv pip install --quiet --python $(@D) --requirements $(@D)/bounds.txt hypothesis pytest
	touch $@

# Old libraries use what the new ones beneath them deprecate.
test-lowest: .venv/lowest/installed
	.venv/lowest/bin/python -m pytest -W ignore::DeprecationWarning -m 'not long' tests/release/test_together.py \
		tests/report/test_every_analysis.py::test_a_volume_grid_is_drawn_and_exported_or_refused

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

generated: install
	$(BIN)/python -m tests.release.pins
	$(BIN)/python -m tests.release.test_surface
	$(BIN)/python -m docs.generate

site: install
	$(BIN)/python -m docs.site

truth: install
	$(BIN)/python -m tests.truth
	$(BIN)/python -m tests.truth eeg

faults: install
	$(BIN)/python -m tests.store.campaigns

host-faults: install
	$(BIN)/python -m tests.cluster.campaign
	$(BIN)/python -m tests.cluster.campaign silence

spread: install
	$(BIN)/python -m tests.spread
	$(BIN)/python -m tests.spread breaks
	$(BIN)/python -m tests.spread.nulls

findings: install
	$(BIN)/python -m tests.findings

regions: install
	$(BIN)/python -m benchmarks.region_links default
	$(BIN)/python -m tests.regions.reliability
	$(BIN)/python -m tests.atlases.nulls
	$(BIN)/python -m tests.rhythms

links: install
	$(BIN)/python -m tests.links kinds
	$(BIN)/python -m tests.links breaks 300 310
	$(BIN)/python -m tests.links real 300 310

sensitivity: install
	$(BIN)/python -m tests.sensitivity within 120
	$(BIN)/python -m tests.sensitivity between 40
	$(BIN)/python -m tests.sensitivity far 40
	$(BIN)/python -m tests.sensitivity recommended 40
	$(BIN)/python -m tests.sensitivity map 120
	$(BIN)/python -m tests.sensitivity real 20
	$(BIN)/python -m tests.sweep

baseline-nulls: install
	$(BIN)/python -m tests.designs.nulls

real-noise: install
	$(BIN)/python -m tests.eeg.real_noise
	$(BIN)/python -m tests.eeg.real_noise eegmmidb-group
	$(BIN)/python -m tests.eeg.real_artefacts

benchmark: install
	$(BIN)/python -m benchmarks

hpcconn.sif: containers/* setup.cfg $(shell find hpcconn -type f -not -path '*/__pycache__/*')
	rm -f $@
	containers/build $@

test-image: install hpcconn.sif
	HPCCONN_TEST_IMAGE=hpcconn.sif $(BIN)/python -m pytest tests/cluster/test_image.py
