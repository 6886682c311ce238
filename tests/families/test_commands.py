"""Offsets, losses, groups and bounds, from a file to a model and its predictions."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import softmax
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss, mean_tweedie_deviance

from degas_zmq.errors import InputError
from degas_zmq.glm.losses import LOSSES
from tests.families.oracle import Case, draw_targets
from tests.glm.cluster import write_parts

RANDOM = np.random.default_rng(0)
ROWS = 150
X = RANDOM.normal(size=(ROWS, 3)).round(3)
TOWN = RANDOM.choice(["east", "north", "west"], ROWS)
ENCODED = np.column_stack([X, TOWN[:, None] == np.unique(TOWN)])
EXPOSURE, SHIFT = RANDOM.uniform(0.1, 2, (2, ROWS)).round(3)
COUNTS = draw_targets("poisson", X, RANDOM, np.log(EXPOSURE) + SHIFT)
POISSON = "--problem", "poisson", "--l1", 0.01


def check_optimal(model, case):
    assert case.objective(model["coef"].T, model["intercept"]) == approx(case.optimum(), rel=1e-9)


def saved(kind, table):
    """The data in one of its forms, the flags of training, and those that prediction needs."""
    columns = "--exposure", "years", "--offset", "shift"
    files = "--exposure", "years.txt", "--offset", "shift.npy"
    np.savetxt("years.txt", EXPOSURE)
    np.save("shift.npy", SHIFT)
    plain = {"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "y": COUNTS}
    matrix = np.column_stack([X, EXPOSURE, SHIFT])
    match kind:
        case "columns":
            return table(X, y=COUNTS, years=EXPOSURE, shift=SHIFT), columns, ()
        case "files":
            return table(X, y=COUNTS), files, files
        case "parts":
            return (
                write_parts(Path("in"), plain | {"years": EXPOSURE, "shift": SHIFT}, 4),
                columns,
                (),
            )
        case "parts and files":
            return write_parts(Path("in"), plain, 4), files, files
        case "arrays":
            np.savez("data.npz", X=X, y=COUNTS, years=EXPOSURE, shift=SHIFT)
            return "data.npz", columns, ()
        case "matrix":
            np.save("data.npy", np.column_stack([matrix, COUNTS]))
            return "data.npy", ("--target", 5, "--exposure", 3, "--offset", 4), ()
    Path("in").mkdir()
    for part, rows in enumerate(np.array_split(np.arange(ROWS), 3)):
        dump_svmlight_file(matrix[rows, :4], COUNTS[rows], f"in/{part}.txt", zero_based=False)
    return "in", ("--exposure", 4, *files[2:]), files[2:]


@pytest.mark.parametrize(
    "kind", ["columns", "files", "parts", "parts and files", "arrays", "matrix", "libsvm parts"]
)
def test_offsets_reach_the_fit_and_the_prediction(cli, table, kind):
    data, flags, again = saved(kind, table)
    model, offsets = cli.solve(data, *POISSON, *flags), np.log(EXPOSURE) + SHIFT
    check_optimal(model, Case("poisson", X, COUNTS, 0.01, offsets=offsets))
    values = X @ model["coef"] + model["intercept"] + offsets
    found = cli.predict(data, *again, "--values")
    assert np.array(found["value"], float) == approx(values)
    assert np.array(found["prediction"], float) == approx(np.exp(values))
    if again:
        with pytest.raises(InputError, match=r"trained with an offset, which .* lacks"):
            cli.predict(data)


def test_rows_without_weight_or_with_gaps_need_no_valid_target_or_exposure(cli, table):
    amounts = COUNTS * np.exp(X[:, 0])
    claims = np.where(np.arange(ROWS) == COUNTS.argmax(), "NA", COUNTS.astype(str))
    data = table(X, y=amounts, claims=claims, any=1 * (COUNTS > 0))
    flags = "--problem", "gamma", "--exposure", "claims", "--weights", "any", "--missing", "drop"
    rows = (COUNTS > 0) & (claims != "NA")
    case = Case("gamma", X[rows], amounts[rows], 0.01, offsets=np.log(COUNTS[rows]))
    check_optimal(cli.solve(data, *flags, "--l1", 0.01), case)
    means = np.array(cli.predict(data, "--weights", "any")["prediction"])
    assert set(means[COUNTS == 0]) == {"0.0"} and means[COUNTS.argmax()] == ""


def test_a_tweedie_path_is_cross_validated_scored_and_resumed(cli, table):
    data = table(X, y=COUNTS, years=EXPOSURE)
    flags = ["--problem", "tweedie", "--exposure", "years", "--path", 5, "--cv", 3, "--tol", 1e-8]
    whole = cli.solve(data, *flags, "--power", 1.2, out="whole")
    assert "cross-validated mean deviance" in cli.out + cli.err
    cli.solve(data, *flags, "--power", 1.2, "--method", "rows", "--max-updates", 40, status=3)
    with pytest.raises(InputError, match="different power"):
        cli.solve(data, *flags, "--power", 1.3, "--resume")
    table(X, y=COUNTS, years=EXPOSURE[::-1])
    with pytest.raises(InputError, match="different offsets"):
        cli.solve(data, *flags, "--power", 1.2, "--resume")
    table(X, y=COUNTS, years=EXPOSURE)
    model = cli.solve(data, *flags, "--power", 1.2, "--resume")
    assert cli.result["resumed_at"] > 0 and model["coef"] == approx(whole["coef"], abs=1e-5)
    cli("predict", "run", "--data", data, "--json")
    means = EXPOSURE * np.exp(X @ model["coef"] + model["intercept"])
    deviance = mean_tweedie_deviance(COUNTS, means, power=1.2)
    assert json.loads(cli.out)["mean_deviance"] == approx(deviance)


@pytest.mark.parametrize("count", [2, 3])
def test_a_multinomial_path_predicts_its_softmax(cli, table, count):
    y = draw_targets("multinomial", ENCODED, np.random.default_rng(1)) % count
    data = table(X, town=TOWN, y=np.array(["ant", "bee", "cow"])[y.astype(int)])
    flags = ["--problem", "multinomial", "--feature-groups", "columns"]
    model = cli.solve(data, *flags, "--path", 3, "--path-ratio", 0.1, "--cv", 2)
    groups = np.array([0, 1, 2, 3, 3, 3])
    check_optimal(model, Case("multinomial", ENCODED, y, float(model["l1"]), groups=groups))
    chances = softmax(ENCODED @ model["coef"].T + model["intercept"], axis=1)
    for index in [], ["--path-index", cli.result["path_index"]]:
        found = cli.predict(data, "--probabilities", *index)
        assert np.array(found["probability bee"], float) == approx(chances[:, 1])
        assert f"log loss {log_loss(y, chances):.6g}" in cli.err
    again = cli.solve(data, *flags, "--l1", model["l1"], "--warm-start", "run", out="warm")
    assert again["coef"] == approx(model["coef"]) and cli.result["updates"] == 0


def test_groups_come_from_columns_or_a_file_and_bounds_by_name(cli, table):
    data = table(X, town=TOWN, y=COUNTS)
    Path("groups.txt").write_text("a\nb\nc\ntown\ntown\ntown\n")
    lower = np.array([-np.inf, 0.1, -0.01, *[-np.inf] * 3])
    case = Case("poisson", ENCODED, COUNTS, 0.01, groups=np.array([0, 1, 2, 3, 3, 3]), lower=lower)
    for groups in "columns", "groups.txt":
        flags = "--feature-groups", groups, "--lower", "b=0.1,c=-0.01"
        check_optimal(cli.solve(data, *POISSON, *flags), case)
    Path("run.toml").write_text("lower = -0.02\nupper = {town = 0, a = 0.03}\n")
    upper = np.array([0.03, np.inf, np.inf, 0, 0, 0])
    case = Case("poisson", ENCODED, COUNTS, 0.01, lower=np.full(6, -0.02), upper=upper)
    check_optimal(cli.solve(data, "run.toml", *POISSON), case)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--problem poisson --target a", r"row 3 .*the target is -1.265, and poisson needs"),
        ("--problem gamma", "the target is 0, and gamma needs targets above 0"),
        ("--exposure a", r"line 5, column 'a': the exposure is -1.265; give one above 0"),
        ("--exposure zeros.txt", r"zeros.txt, row 0 .*the exposure is 0"),
        ("--offset absent", "no column 'absent'"),
        ("--problem poisson --labels zeros.txt --drop y", "every target is 0"),
        ("--problem poisson --method bcd", "Lipschitz"),
        ("--problem poisson --positive 1", "cannot fit"),
        ("--problem poisson --power 1.5", "--power is for --problem tweedie"),
        ("--problem multinomial --target town --offset a", "takes none"),
        ("--lower b=2 --upper 1", "the bounds of 'b' allow no value"),
        ("--lower b=x", "give NAME=X"),
        ("--upper z=1", "names 'z', which is no feature"),
        ("--feature-groups zeros.txt", "has 150 labels; give one for each of the 6 features"),
        ("--feature-groups columns --nonnegative", "'town=east' is in a group and has a bound"),
    ],
)
def test_bad_input_is_named_and_costs_no_earlier_run(cli, table, flags, message):
    np.savetxt("zeros.txt", np.zeros(ROWS))
    data = table(X, town=TOWN, y=COUNTS)
    cli.solve(data)
    earlier = Path("run/model.npz").read_bytes()
    with pytest.raises(InputError, match=message):
        cli.solve(data, *flags.split())
    assert Path("run/model.npz").read_bytes() == earlier


def test_a_level_with_only_zeros_is_named_where_it_has_no_penalty(cli, table):
    data = table(X, town=TOWN, y=COUNTS * (TOWN != "west"))
    assert cli("solve", "--data", data, "--problem", "poisson", "--l1", 0, "--workers", 0) == 2
    assert "every sample that has 'town=west' has a target of 0" in cli.err
    box = "--lower", -4, "--upper", 4
    assert cli.solve(data, "--problem", "poisson", "--l1", 0, *box)["coef"][-1] == -4
    assert cli.solve(data, *POISSON, "--penalty-factors", "town=west=0")["coef"][-1] < -20


def test_the_help_lists_every_loss_without_loading_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "degas_zmq", "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "|".join(LOSSES) in done.stdout and "numpy" not in done.stderr


def test_a_stored_model_of_format_3_predicts_what_it_did(cli):
    folder = Path(__file__).parents[1] / "formats/models/3"
    found = cli.predict(folder / "policies.csv", run=folder / "model.npz")
    stored = pd.read_csv(folder / "predictions.csv")["prediction"]
    assert np.array(found["prediction"], float) == approx(stored.to_numpy(), rel=1e-12)


@pytest.mark.parametrize(
    ("flags", "version"), [("", 1), ("--lower 0", 1), ("--offset a", 3), ("--problem huber", 3)]
)
def test_only_a_model_that_would_be_misread_has_the_new_format(cli, table, flags, version):
    assert cli.solve(table(X, y=COUNTS), *flags.split())["format"] == version
