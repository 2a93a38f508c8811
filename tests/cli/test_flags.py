"""Flags that are given more than once."""

import pytest

import sparkcal
from sparkcal.cli.arguments import flag_of, parse, read_config, settings_of
from sparkcal.core.options import Key


def flags_of(*words):
    return parse(["review", *words])[2]


def test_every_flag_that_names_several_columns_adds_up():
    kinds = {declared.name: declared.metadata["kind"] for declared in settings_of("review")}
    names = [name for name, kind in kinds.items() if kind is list or issubclass(kind, Key)]
    assert {"claim_amount", "policy_id", "claim_id", "cover_end", "claims_on", "scores_on"} < set(names)
    for name in names:
        assert flags_of(f"{flag_of(name)}=a", f"{flag_of(name)}=b,c") == {name: ["a", "b", "c"]}
    assert flags_of("--claims-on=policy=pol", "--claims-on=year") == {
        "claims_on": {"policy": "pol", "year": "year"}
    }


def test_filters_must_all_hold():
    assert flags_of("--filter=a = 1 or b = 1", "--filter=c = 1") == {"filter": "(a = 1 or b = 1) AND (c = 1)"}


@pytest.mark.parametrize("flag", ["--claims", "--scores", "--config", "--sheet"])
def test_a_second_input_is_refused(flag):
    with pytest.raises(sparkcal.InputError, match=f"{flag} takes one value, and was given 'a' and 'b'"):
        flags_of(f"{flag}=a", f"{flag}=b")


def test_any_other_flag_is_overridden_aloud(caplog):
    assert flags_of("--seed=1", "--seed=1", "--alpha=0.1", "--alpha=0.2") == {"seed": 1, "alpha": 0.2}
    assert caplog.messages == ["--alpha was given more than once. Only the last, 0.2, counts."]


def test_a_settings_file_may_not_spell_one_setting_in_two_ways(tmp_path):
    (tmp_path / "review.toml").write_text('claim-amount = "paid"\nclaim_amount = "reserve"\n')
    with pytest.raises(sparkcal.InputError, match="gives the setting 'claim_amount' twice"):
        read_config(str(tmp_path / "review.toml"), "review")
