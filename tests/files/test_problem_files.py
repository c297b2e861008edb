"""Problem files: every way to type or save a problem gives the clean file's problem."""

import json
import locale
import os
from typing import ClassVar

import attrs
import numpy as np
import pytest

import iqcore
from iqcore import InputError, load_problem, save_problem
from iqcore._files import limits
from iqcore_plugins.sector import SectorBounded

CLEAN = """\
format = 1
name = "Pendule à ressort"

[plant]
A = [[0, 1], [-10, -8]]
Bp = [[0], [1]]
Bu = [[0, 1], [0.1, 0]]
Cq = [[2, -1]]
Dqp = [[0.25]]

[saturation]
limit = [5.0, 5.0]

[[uncertainty]]
kind = "sector"
size = 1
lower = 0
upper = 0.5
time_varying = true

[controller]
measurement = "state"
D = [[-2, -1], [0, 0]]

[objective]
min_decay = 0.5
"""
EXPECTED = iqcore.Problem(
    iqcore.MatrixPlant([[0, 1], [-10, -8]], Bp=[0, 1], Bu=[[0, 1], [0.1, 0]], Cq=[2, -1], Dqp=0.25),
    SectorBounded(1, 0, 0.5, time_varying=True),
    iqcore.Saturation(5),
    iqcore.Controller(D=[[-2, -1], [0, 0]]),
    iqcore.Objective(min_decay=0.5),
    "Pendule à ressort",
)
A = "[[0, 1], [-10, -8]]"


@pytest.fixture
def load(tmp_path):
    def run(content, name="problem.toml", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(path, **options)

    return run


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("language", ["toml", "json"])
def test_encodings_and_line_ends(load, language, encoding, ending):
    import tomllib

    as_json = json.dumps(tomllib.loads(CLEAN), ensure_ascii=False, indent=1)
    text = CLEAN if language == "toml" else as_json
    assert load(text.replace("\n", ending).encode(encoding), "problem.txt") == EXPECTED


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Маятник"), ("cp932", "振り子の表")])
def test_another_code_page_keeps_the_numbers_and_warns_of_the_names(load, encoding, name):
    with pytest.warns(UserWarning, match="not UTF-8"):
        problem = load(edited(EXPECTED.name, name).encode(encoding))
    assert attrs.evolve(problem, name=EXPECTED.name) == EXPECTED


def test_the_systems_own_code_page_comes_first(load, monkeypatch):
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1251")
    assert load(edited(EXPECTED.name, "Маятник").encode("cp1251")).name == "Маятник"


def test_a_stray_byte_does_not_garble_the_rest(load):
    assert load(CLEAN.encode() + "# réglé".encode() + " été".encode("cp1252")) == EXPECTED


def test_any_section_may_come_first(load):
    head, _, tail = CLEAN[CLEAN.index("[plant]") :].partition("[[uncertainty]]")
    assert load(f"[[uncertainty]]{tail}{head}") == attrs.evolve(EXPECTED, name="")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("format = 1", ""),
        ("format = 1", 'Format = "1"'),
        ("[[0.25]]", "0.25"),
        ("[[0.25]]", "[0.25]"),
        ("[[0.25]]", '"2.5e-1"'),
        ("[[0], [1]]", "[0, 1]"),
        ("[[0], [1]]", '"[0; 1]"'),
        ("[[0], [1]]", '"[0 1]\'"'),
        ("[[2, -1]]", "[2, -1]"),
        ("[[2, -1]]", "[2 -1]"),
        (A, '"[0 1; -10 -8]"'),
        (A, '"[0,1;-10,-8];"'),
        (A, "[0 1; -10 -8];"),
        (A, "[0 1\n  -10 -8]"),
        (A, '"""[0 ... position\n 1 % first row\n -10. -.8e1]"""'),
        (A, '"[0 -10; 1 -8]\'"'),
        (A, "[[0, 1], [−10,\u00a0−8]]"),
        ("[5.0, 5.0]", "5"),
        ("[5.0, 5.0]", '"5 % volts"'),
        ("[5.0, 5.0]", '"""[5% first\n 5] % second"""'),
        ("[5.0, 5.0]", "[5]"),
        ("limit = [5.0, 5.0]", "lower = -5\nupper = [5, 5]"),
        ("[plant]", "[Plant]"),
        ("Bu =", "B_U ="),
        ("[[uncertainty]]", "[uncertainty]"),
        ('kind = "sector"', 'KIND = "Sector"'),
        ('"sector"', "“sector”"),
        ("time_varying = true", 'Time-Varying = "True"'),
        ("upper = 0.5", 'upper = "0.5"'),
        ("size = 1", "size = 1.0"),
        ('"state"', '"State"'),
        ('"state"', '"ｓｔａｔｅ"'),
        ("min_decay", "minDecay"),
    ],
)
def test_other_spellings(load, old, new):
    assert load(edited(old, new)) == EXPECTED


@pytest.mark.parametrize(
    "kind", ["time-varying-scalar", "TimeVaryingScalar", "time varying scalar"]
)
def test_kinds_in_other_spellings(load, kind):
    text = f'[plant]\nA=-1\nBp=1\nCq=1\n[[uncertainty]]\nkind="{kind}"\nsize=1\nbound=0.5'
    assert load(text).uncertainty[0].kind == "time_varying_scalar"


@pytest.mark.parametrize("pattern", ["[[1, 0]]", "[[true, false]]", '[["1", "0"]]', '"[1 0]"'])
def test_a_pattern_in_other_spellings(load, pattern):
    problem = load(f"[plant]\nA = {A}\nBu = [0, 1]\n[design]\npattern = {pattern}")
    assert problem.design.pattern.tolist() == [[1, 0]]


def test_a_flat_gain_takes_its_shape_from_the_plant(load):
    problem = load("[plant]\nA = -1\nBu = [1, 2]\n[controller]\nD = [3, 4]")
    assert problem.controller.D.tolist() == [[3], [4]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nhorizon = 3", "format: 2 is newer"),
        ("[saturation]", "[saturations]", "saturations: unknown key; did you mean 'saturation'"),
        ("limit =", "limits =", "saturation.limits: unknown key; did you mean 'limit'"),
        ("min_decay", "min_dekay", "objective.min_dekay: .*'min_decay'"),
        ("upper =", "uper =", r"uncertainty\[0\].uper: .*'upper'"),
        ("upper = 0.5", "", r"uncertainty\[0\].upper: is missing"),
        ("upper = 0.5", "upper = -1", r"uncertainty\[0\].upper: must be above"),
        ('"sector"', '"sectr"', r"uncertainty\[0\].kind: .*did you mean 'sector'"),
        ("Dqp =", "bp = 1\nDqp =", "plant.Bp: is given twice"),
        ("[[0], [1]]", "[[0, 1]]", "plant.Bp: has shape 1×2, and needs 2×1.*transposed"),
        ("[[2, -1]]", "[[2], [-1]]", "plant.Cq: has shape 2×1, and needs 1×2.*transposed"),
        (A, "[[0, 1], [-10]]", r"plant.A: is ragged.*\[2, 1\].*2×2"),
        (A, '"[0 1; -10]"', "plant.A: is ragged"),
        (A, "[0, 1, -10, -8]", "plant.A: has shape"),
        (A, "[[0, 1], [nan, -8]]", r"plant.A: holds NaN or infinity at index \[1, 0\]"),
        (A, "[[0, true], [-10, -8]]", "plant.A: needs real numbers, found True"),
        (A, '"[0 1; 2 - 12 -8]"', "plant.A: needs a finite number, found '-'"),
        (A, "\"__import__('os').getcwd()\"", "plant.A.*there are no functions"),
        (f"A = {A}", "", "plant.A: is missing"),
        ("[5.0, 5.0]", '"1,5"', "saturation.limit: .*decimal"),
        ("[5.0, 5.0]", "[1,05]", "saturation.limit: .*decimal"),
        ("[5.0, 5.0]", '"50%"', "saturation.limit: .*percentage"),
        ("[5.0, 5.0]", '"50 %"', "saturation.limit: .*percentage"),
        ("[plant]", '[plant]\ndead_time = "0.1...0.2"', "plant.dead_time: .*write a range as"),
        ("[plant]", '[plant]\ndead_time = """0.1 ... 0.2\n"""', "plant.dead_time: .*a range as"),
        ("[5.0, 5.0]", "[1, 2, 3]", "saturation: has 3 limits"),
        ("min_decay = 0.5", "min_decay = 0,5", "line 26.*decimals with a point"),
        ("[[-2, -1], [0, 0]]", "[[-2, -1]]", "controller.D: has shape 1×2, and needs 2×2"),
        ("[controller]", "[controller]\nDw = [[1, 0], [0, 0]]", "controller.Dw: .*ill-posed"),
        ("[plant]", '[plant]\nvariable = "G"', "plant.variable: .*plant.file"),
        ("[plant]", '[plant]\nfile = "none.mat"', "plant.file: there is no file 'none.mat'"),
        ("[plant]", "[plant]\nTs = 0.1", "plant.Ts: .*did you mean 'sample_time'"),
    ],
)
def test_errors_name_the_file_the_field_and_the_cause(load, old, new, message):
    with pytest.raises(InputError, match=f"problem.toml: .*{message}"):
        load(edited(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("[[1, 2]]", "one object"),
        ('{"plant": {"A": -1, "A": 1}}', "'A' is given twice"),
        ('{"plant": {"A": NaN}}', "plant.A: holds NaN"),
        ('{"plant": {"A": 1' + "0" * 400 + "}}", "plant.A: .*too large"),
        ('{"plant": {"A": ' + "[" * 40 + "]" * 40 + "}}", "limit of 32 levels"),
        ('{"plant": {"A": ' + "[" * 10**5, "limit of 32 levels"),
        ("a = " + "[" * 10**5, "limit of 32 levels"),
        ("a." * 10**5 + "a = 1", "limit of 32 levels"),
        (json.dumps({"plant": {"A": -1, "Bd": [1] * 10**5, "Ce": [[1]] * 10**5}}), "limit is 2000"),
        ('// saved today\n{"plant": {"A": -1}}', "JSON has no comments"),
        ('{"plant": {"A": -1},\n}', "no comma after the last"),
        (f"```toml\n{CLEAN}```", "code fence"),
        (b"MATLAB 5.0 MAT-file", "binary file"),
    ],
    ids=range(14),
)
def test_files_that_are_refused_whole(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_an_oversized_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.json"
    path.touch()
    os.truncate(path, limits.JSON_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MB"):
        load_problem(path)


@pytest.mark.parametrize("path", ["absent.toml", ".", None, "a\0b"])
def test_paths_that_are_not_files(path):
    with pytest.raises(InputError):
        load_problem(path)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_every_shipped_kind_round_trips(tmp_path, suffix):
    registry = iqcore.Registry.installed()
    blocks = [block for block in registry.examples if block.kind != "saturation"]
    assert {block.kind for block in blocks} == set(registry.kinds)
    p, q = np.sum([block.shape for block in blocks], axis=0)
    problem = iqcore.Problem(iqcore.MatrixPlant([], Dqp=np.zeros((q, p))), blocks)
    save_problem(problem, tmp_path / f"all.{suffix}")
    assert load_problem(tmp_path / f"all.{suffix}") == problem


class Unknown(iqcore.Uncertainty):
    kind: ClassVar[str] = "unknown"
    shape = (1, 1)
    properties = SectorBounded(1, 0, 1).properties

    def draw(self, rng, time_scale):
        raise NotImplementedError


@attrs.frozen
class Weighted(Unknown):
    weight: object
    cap: float | None = 1.0
    label: str = "12"

    @staticmethod
    @iqcore.hookimpl
    def iqcore_uncertainties():
        return [Weighted]


def with_block(block):
    return iqcore.Problem(iqcore.MatrixPlant(-1, Bp=1, Cq=1), block)


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize(
    "weight", [iqcore.StateSpace(-1, 1, 2, 0), iqcore.StateSpace.static(2), (1j, None), {1: np.inf}]
)
def test_a_strangers_kind_round_trips(tmp_path, suffix, weight):
    problem, path = with_block(Weighted(weight, cap=None)), tmp_path / f"own.{suffix}"
    save_problem(problem, path)
    assert load_problem(path, registry=iqcore.Registry().extend(Weighted)) == problem
    with pytest.raises(InputError, match="no plugin supplies the uncertainty kind 'unknown'"):
        load_problem(path)


def test_a_block_that_a_file_cannot_hold_is_not_saved(tmp_path):
    stateful = Unknown()
    stateful.bound = 3
    for block, cause in ((Weighted(np.tanh), "'weight' is not plain"), (stateful, "not an attrs")):
        with pytest.raises(InputError, match=cause):
            save_problem(with_block(block), tmp_path / "own.json")
    assert not list(tmp_path.iterdir())


def test_the_examples_have_the_papers_poles():
    second_order, cart = iqcore.load_example("Second-Order"), iqcore.load_example("cart")
    assert sorted(np.linalg.eigvals(second_order.plant.A)) == pytest.approx(
        [-4 - 6**0.5, -4 + 6**0.5]
    )
    pendulum = iqcore.StateSpace(cart.plant.A, cart.plant.Bd, cart.plant.Ce, 0)
    assert abs(pendulum(4.8635j)[0, 0]) == pytest.approx(181.14, rel=1e-4)
    with pytest.raises(InputError, match="did you mean 'cart'"):
        iqcore.load_example("kart")
