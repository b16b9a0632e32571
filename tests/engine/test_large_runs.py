"""The caps that keep a large run within memory, lowered so that a small one meets them."""

import pandas as pd
from support import assert_same_tables, run_inline
from toy_protocols import Echo


def test_a_drop_whose_messages_pass_the_limit_fails_alike_in_any_batch(monkeypatch):
    monkeypatch.setattr("cfisac_ray.engine.exchange.MAX_MESSAGES", 100)
    protocol, keys = {"name": Echo, "rounds": 7}, {"drops": 2, "realizations": 3}
    whole = run_inline(protocol, **keys)  # 42 messages a run
    assert whole.runs.status.tolist() == ["ok", "ok", "failed"] * 2
    assert "messages passed the limit of 100" in whole.runs.reason[2]
    single = run_inline(protocol, batch_drops=1, **keys)
    assert_same_tables(whole.path, single.path)


def test_the_detailed_record_of_a_large_run_is_cut_and_its_scores_are_not(monkeypatch):
    def sampled_rows(results):
        names = ("messages", "precoders", "rounds")
        return [len(pd.read_parquet(results.path / f"samples/{each}.parquet")) for each in names]

    whole = run_inline("centralized", drops=1)
    monkeypatch.setattr("cfisac_ray.fronthaul.meter.SAMPLED_SCALARS", 300)
    monkeypatch.setattr("cfisac_ray.phases.precoding.nature.SNAPSHOT_ENTRIES", 100)
    monkeypatch.setattr("cfisac_ray.phases.precoding.samples.SAMPLED_PRECODER_ENTRIES", 100)
    cut = run_inline("centralized", drops=1)
    assert cut.runs.equals(whole.runs) and cut.messages.equals(whole.messages)
    assert sampled_rows(cut) == [2, 0, 0] and min(sampled_rows(whole)) > 0
