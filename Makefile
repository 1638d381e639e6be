PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/.base
	@$(BIN)/itg align -i examples/sample.en-es --save .venv/demo.itg -o .venv/demo.links
	@for format in words tree pharaoh; do \
		printf '\n--format %s\n' $$format; \
		head -n 5 examples/sample.en-es | $(BIN)/itg align -q -i - --model .venv/demo.itg --format $$format || exit; \
	done

test: .venv/.test .venv/.kenlm
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python experiments/scale.py $(if $(DATA),--data "$(DATA)")

.venv/.base: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.kenlm: .venv/.test
	$(BIN)/pip install -q -c constraints.txt kenlm || echo "kenlm could not be built, so its tests will skip"
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install -q -c constraints.txt -e '.[$*]'
	touch $@
