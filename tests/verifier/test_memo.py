"""A memo saves the verifier work, and never changes its verdict."""

import attrs
import pytest

import iqcore
from iqcore._verifier import check, check_result
from iqcore._verifier.memo import Memo

PLANT = iqcore.MatrixPlant(-1, Bp=1, Cq=1, Bd=1, Ce=1, Bu=1)
Varying = iqcore.Registry.installed().kind("time_varying_scalar")
PROBLEM = iqcore.Problem(PLANT, Varying(size=1, bound=0.5), controller=iqcore.Controller(D=-1))


@pytest.fixture(scope="module")
def result():
    return iqcore.analyze(PROBLEM)


def _on(result, **changes):
    return attrs.evolve(result, problem=attrs.evolve(result.problem, **changes))


def _with(result, **changes):
    return attrs.evolve(result, certificate=attrs.evolve(result.certificate, **changes))


FORGERIES = {
    "gamma": lambda r: attrs.evolve(r, gamma=0.9 * r.gamma, lower_bound=None),
    "lower bound": lambda r: attrs.evolve(r, lower_bound=2 * r.gamma),
    "decay rate": lambda r: attrs.evolve(r, decay_rate=1.0),
    "controller": lambda r: attrs.evolve(r, controller=iqcore.Controller(D=0)),
    "block": lambda r: _on(r, uncertainty=Varying(size=1, bound=0.6)),
    "plant": lambda r: _on(r, plant=iqcore.MatrixPlant(-0.9, Bp=1, Cq=1, Bd=1, Ce=1, Bu=1)),
    "pole region": lambda r: _on(r, objective=iqcore.Objective(min_decay=3)),
    "storage": lambda r: _with(r, P=2 * r.certificate.P),
    "terms": lambda r: _with(r, terms=()),
}


@pytest.mark.parametrize("forge", FORGERIES.values(), ids=FORGERIES)
def test_a_forgery_is_rejected_after_the_original_has_passed(result, forge):
    memo, forged = Memo(), forge(result)
    assert check_result(result, memo=memo)
    verdict = check_result(forged, memo=memo)
    assert not verdict
    assert verdict == check_result(forged)


def test_an_analysis_audits_its_certificate_once_and_verify_does_so_again(monkeypatch):
    audits, audit = [], check._Audit.check
    monkeypatch.setattr(check._Audit, "check", lambda self: (audits.append(self), audit(self)))
    found = iqcore.analyze(PROBLEM, "time_varying")
    assert [a.certificate for a in audits] == [found.certificate]
    assert iqcore.verify(found)
    assert len(audits) == 2
