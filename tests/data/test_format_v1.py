"""A store of version 1 must give the same batches for ever. No value here may change."""

from pathlib import Path

from lrplan.data import Batches, DataOrder, TokenStore

FIXTURE = Path(__file__).parents[1] / "fixtures" / "store-v1"
RECORD = {
    "order": "feistel-v1",
    "fingerprint": "1508:86ac9aa6776bd8016e70781e482e58bf",
    "seed": 7,
    "batch_size": 6,
    "seq_len": 4,
    "vocab_size": 257,
    "tokenizer": "84a1a24718c78d1a2066521cd38bda1a",
    "legs": [
        {
            "first_step": 0,
            "path": "/stores/v1",
            "fingerprint": "702:d73643f838bf1570b8c89061991c3dff",
            "parts": [702],
            "first_index": 0,
            "earlier_repeats": 0,
        },
        {
            "first_step": 40,
            "path": "/stores/v1",
            "fingerprint": "1508:86ac9aa6776bd8016e70781e482e58bf",
            "parts": [702, 1508],
            "first_index": 175,
            "earlier_repeats": 1,
        },
    ],
    "val_path": "/stores/v1",
    "val_fingerprint": "74:bbe5c677c8f0c3589be5c287c51676f9",
}


def test_a_new_run_gets_the_same_order():
    order = DataOrder.begin(TokenStore.open(FIXTURE), seed=7, batch_size=6, seq_len=4)
    assert {step: [i for _, i in order.sequences(step, range(6))] for step in (0, 29, 62, 10**6)} == {
        0: [90, 58, 22, 160, 19, 18],
        29: [20, 369, 343, 224, 291, 282],
        62: [312, 363, 355, 344, 109, 91],
        1000000: [83, 106, 34, 138, 157, 21],
    }
    assert order.validation_ids(range(6)).tolist() == [39, 53, 32, 44, 9, 54]


def test_a_recorded_branch_gets_the_same_batches():
    order = DataOrder.from_dict(RECORD)
    batches = Batches(order, TokenStore.open(FIXTURE))
    assert DataOrder.from_dict(order.to_dict()) == order
    assert all(order.to_dict()[key] == RECORD[key] for key in RECORD.keys() - {"order", "legs"})
    assert {step: batches.train(step, range(2)).tolist() for step in (39, 40, 90)} == {
        39: [[46, 49, 195, 169, 195], [46, 48, 256, 53, 54]],
        40: [[169, 256, 52, 56, 46], [169, 195, 169, 195, 169]],
        90: [[49, 46, 48, 256, 50], [46, 48, 256, 54, 52]],
    }
