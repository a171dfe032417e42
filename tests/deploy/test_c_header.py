import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from evdesign import FIRFilter
from evdesign.deploy import export
from tests.deploy.forms import (
    AWKWARD_LABELS,
    AWKWARD_WEIGHTS,
    assert_close,
    each_field,
    each_form,
    random_filter,
    signals,
)

EXAMPLE = (Path(__file__).parents[2] / "examples" / "run_nodes.c").read_text()
COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
pytestmark = pytest.mark.skipif(COMPILER is None, reason="needs a C compiler: cc, gcc or clang")


@pytest.fixture
def run_c(tmp_path):
    def run(filter, source, text="", flags=()):
        export(filter, tmp_path / "nodes.h")
        (tmp_path / "main.c").write_text(source)
        command = [COMPILER, *STRICT, *flags, "main.c", "-o", "main", "-lm"]
        subprocess.run(command, cwd=tmp_path, check=True, timeout=120)
        return subprocess.check_output([tmp_path / "main"], input=text, text=True, timeout=60)

    return run


def for_each_node(statement):
    return f"""#include <stdio.h>
        #include "nodes.h"
        int main(void) {{
            for (size_t i = 0; i < EVD_NODES; i++) {{
                const evd_node *node = evd_nodes[i];
                {statement}
                puts("");
            }}
            return 0;
        }}\n"""


def example_output(run_c, filter, x, flags=()):
    printed = run_c(filter, EXAMPLE, " ".join(map(repr, x.view(float).tolist())), flags)
    return np.loadtxt(printed.splitlines(), ndmin=2).view(x.dtype).T


@each_form
@each_field
def test_example_gives_the_output_of_the_runtime(run_c, form, field):
    filter, x = random_filter(form, field), signals(9, field=field)
    assert_close(example_output(run_c, filter, x), np.atleast_2d(filter.apply(x)))


def test_example_runs_a_lone_node(run_c):
    filter, x = random_filter("everything", nodes=1), signals(1)
    assert_close(example_output(run_c, filter, x, ["-O2"])[0], filter.apply(x))


@each_field
def test_example_runs_in_single_precision(run_c, field):
    filter, x = random_filter("everything", field), signals(9, field=field)
    output = example_output(run_c, filter, x, ["-DEVD_REAL=float", "-O2"])[0]
    assert_close(output, filter.apply(x), 1e-5)
    assert np.array_equal(output, output.astype(np.complex64))


def test_labels_stay_data(run_c, tmp_path):
    nodes, taps = len(AWKWARD_LABELS), [[1.0]]
    filter = FIRFilter(nodes, family="*/ #error", taps=taps, labels=AWKWARD_LABELS)
    dump = 'for (size_t j = 0; j <= node->label_length; j++) printf("%02x", node->label[j]);'
    lines = run_c(filter, for_each_node(dump)).splitlines()
    found = [bytes.fromhex(line).decode(errors="surrogatepass") for line in lines]
    assert found == [label + "\0" for label in AWKWARD_LABELS]
    assert "#error" not in (tmp_path / "nodes.h").read_text("ascii")


@each_field
def test_weights_keep_every_bit(run_c, field):
    taps = np.array(AWKWARD_WEIGHTS, field)
    dump = 'printf("%a 0", node->taps[0]);'
    if field is complex:
        taps.imag = AWKWARD_WEIGHTS[::-1]
        dump = 'printf("%a %a", creal(node->taps[0]), cimag(node->taps[0]));'
    lines = run_c(FIRFilter(len(taps), family="nv", taps=[taps]), for_each_node(dump)).splitlines()
    assert [complex(*map(float.fromhex, line.split())) for line in lines] == taps.tolist()


def test_a_device_links_only_its_own_table(run_c, tmp_path):
    filter = random_filter("everything", nodes=3, labels=["first-one", "second-one", "third-one"])
    source = """#include <stdio.h>
        #include "nodes.h"
        const evd_node *me = &evd_node_1;
        int main(void) { return puts((const char *)me->label) < 0; }\n"""
    assert run_c(filter, source, flags=["-O2"]) == "second-one\n"
    assert b"third-one" not in (tmp_path / "main").read_bytes()
