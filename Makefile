PYTHON ?= python3
BIN := .venv/bin

.PHONY: run run-paper compile-auto test test-slow lint bench

# On a first run, the shop's learner compiles on one core while the paper runs on the other.
run: .venv/installed-serve
	@$(MAKE) --no-print-directory --jobs 2 run-paper compile-auto
	$(BIN)/slotwise simulate categories --visitors clicks --runs 4 --out out/categories

run-paper:
	$(BIN)/slotwise simulate example-3 --out out/example-3 --policy random \
		--policy p2mle-ucb --policy p2mle-ucb:confidence=0.01 \
		--policy gp2-ucb --policy gp2-ucb:confidence=0.01

compile-auto:
	@$(BIN)/python -c "import slotwise as sw; sw.simulate('small', ['auto', 'shop-order'], 1, 1, progress=False)"

test: MARKS := not slow
test-slow: MARKS := slow
test test-slow: .venv/installed-test
	$(BIN)/slotwise compile
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(MARKS)"

lint: .venv/installed-test .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ONLY="shops speed" measures just those sections again. QUICK=1 only shows that they run.
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
