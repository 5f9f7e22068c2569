import functools
import re

import matplotlib.image
import pytest
import statsmodels.formula.api as smf

from bayesel import SelectionModel, demo


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def main(*arguments):
        status = demo.main(list(arguments))
        return status, *capsys.readouterr()

    return main


def numbers(output, label):
    (line,) = re.findall(rf"^ *{re.escape(label)}  +(-?\d.*)$", output, re.MULTILINE)
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


def test_the_corrected_fits_find_the_truth_and_the_naive_glm_does_not(run, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEL_DATA", str(tmp_path / "absent"))
    status, output, errors = run()
    assert status == 0
    assert "Warning" not in errors
    glm = smf.poisson("y ~ x", demo._data(demo._EXAMPLES["simulated"]).query("seen == 1"))
    for term, expected in glm.fit(disp=False).params.items():
        truth, naive, naive_se, mle, se, mean, sd = numbers(output, f"beta[{term}]")
        assert naive == pytest.approx(expected, abs=1e-4)
        assert abs(naive - truth) > 5 * naive_se
        assert abs(mle - truth) < 3 * se
        assert abs(mean - truth) < 3 * sd
    assert matplotlib.image.imread(tmp_path / "bayesel-simulated.png").std() > 0.05


@pytest.mark.parametrize(("name", "recorded"), [("doctor", 0.53), ("credit", 1.6)])
def test_the_papers_examples_are_reproduced(
    run, tmp_path, monkeypatch, dataset, reference, name, recorded
):
    short = {"draws": 100, "tune": 100, "chains": 2, "compute_convergence_checks": False}
    monkeypatch.setattr(
        SelectionModel, "sample", functools.partialmethod(SelectionModel.sample, **short)
    )
    case = reference[f"{name}_A"]
    dataset(case["data"])
    status, output, _ = run(name)
    assert status == 0
    assert f"{case['loglik']:.2f}" in output
    for label, expected in case["estimate"].items():
        tolerance = 0.01 * case["se_joint"][label] + 5e-5
        assert numbers(output, label)[-4] == pytest.approx(expected, abs=tolerance)
    assert numbers(output, "recorded") == pytest.approx([recorded], abs=0.005)
    assert (tmp_path / f"bayesel-{name}.png").exists()


def test_a_missing_data_file_gives_one_clear_message(run, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEL_DATA", str(tmp_path))
    status, output, errors = run("doctor")
    assert (status, output) == (1, "")
    assert errors.count("\n") == 1
    assert f"save it as {tmp_path / 'DoctorRWM.rda'}" in errors


@pytest.mark.parametrize(("argument", "status"), [("--help", 0), ("dentist", 2)])
def test_the_usage_lists_the_examples(capsys, argument, status):
    with pytest.raises(SystemExit) as stop:
        demo.main([argument])
    assert stop.value.code == status
    assert "simulated,doctor,credit" in "".join(capsys.readouterr())
