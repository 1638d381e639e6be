"""`--encoder`, as users run it."""

import json
import pickle
import random
import shutil
import sys
from pathlib import Path

import pytest
import torch
from conftest import DEVICE
from corpora import cipher
from encoders import write_encoder
from safetensors.numpy import load_file

from itg_torch import Aligner, InputError
from itg_torch.align import encoder_choice
from itg_torch.align.encoder import similarities
from itg_torch.align.supervised.model import SHIPPED

WORDS, COMMON = 300, 8
DICTIONARY = [(f"{word}s", f"{(word * 7 + 1) % WORDS}tt") for word in range(WORDS)]
TEXT, GOLD = cipher(150, longest=8, words=WORDS)
for _, target in TEXT[::2]:  # so that position alone does not tell the links
    target.reverse()
GOLD = [
    [(i, j if number % 2 else len(links) - 1 - j) for i, j in links]
    for number, links in enumerate(GOLD)
]
PAIR = "5s 9s 2s ||| 15tt 36tt 64tt"  # whose links are 0-1 1-2 2-0


@pytest.fixture(scope="module")
def knowing(tmp_path_factory):
    return write_encoder(tmp_path_factory.mktemp("knowing"), DICTIONARY)


@pytest.fixture(scope="module")
def ignorant(tmp_path_factory):
    """Its words are random, and it knows their positions well."""
    words = [(word,) for pair in DICTIONARY for word in pair]
    return write_encoder(tmp_path_factory.mktemp("ignorant"), words, initializer_range=0.2)


def test_training_goes_on_with_the_models_encoder(knowing):
    old = Aligner.train(TEXT[:75], encoder=knowing)
    new = Aligner.train(TEXT[75:], model=old)
    assert new._model.encoder == old._model.encoder
    assert right(new) >= right(old) > right(Aligner.train(TEXT))


def right(aligner, **options):
    results = aligner.align(TEXT, **options)
    return sum(result.links == links for result, links in zip(results, GOLD, strict=True))


def test_an_encoder_that_knows_the_words_helps(knowing):
    aligner = Aligner.train(TEXT, encoder=knowing, threads=1)
    assert right(aligner) >= 149
    plain, joined = (right(Aligner.train(TEXT[:30], encoder=x)) for x in (None, knowing))
    assert plain < 100 < 140 < joined
    assert Aligner.train(TEXT, encoder=knowing, threads=2).align(TEXT) == aligner.align(
        TEXT, threads=1
    )
    assert right(aligner, device=f"{DEVICE}:0") == right(aligner)


def test_an_encoder_that_does_not_is_left_out(ignorant, caplog):
    assert Aligner.train(TEXT, encoder=ignorant).align(TEXT) == Aligner.train(TEXT).align(TEXT)
    assert "does not know these languages" in caplog.text


def test_so_is_one_that_knows_only_the_commonest_words(tmp_path, caplog):
    rng, text = random.Random(0), []
    for _ in range(150):
        pairs = rng.sample(DICTIONARY[:COMMON], 5) + rng.sample(DICTIONARY[COMMON:80], 3)
        text.append([rng.sample(side, 8) for side in zip(*pairs, strict=True)])
    others = [(word,) for pair in DICTIONARY[COMMON:] for word in pair]
    Aligner.train(text, encoder=write_encoder(tmp_path, DICTIONARY[:COMMON] + others))
    assert "does not know these languages" in caplog.text


def test_the_more_text_the_less_the_encoder_is_trusted(knowing, monkeypatch):
    words = sum(len(source) for source, _ in TEXT)
    for little, trust in (words, 1), (words / 8, 0.25), (1, 0.15):
        monkeypatch.setattr(encoder_choice, "_LITTLE_TEXT", little)
        assert Aligner.train(TEXT, encoder=knowing)._model.encoder.trust == trust


def test_one_pair_is_enough(itg, knowing):
    assert itg(f"align -i - --encoder {knowing}", f"{PAIR}\n ||| \n").out == "0-1 1-2 2-0\n\n"
    raw = itg(f"align -i - --encoder {knowing} --tokenize", "5s, 9s ||| 64tt, 36tt")
    assert raw.out == "0-2 1-1 2-0\n"
    assert itg(f"align -i - --encoder {knowing}", " ||| a").out == "\n"


def test_em_encodes_only_a_sample_and_aligning_the_rest(knowing, monkeypatch, itg, tmp_path):
    counts, put = [], similarities.Similarities.put

    def counting(self, pairs, values):
        counts.append(len(pairs))
        put(self, pairs, values)

    monkeypatch.setattr(similarities.Similarities, "put", counting)
    (tmp_path / "config").write_text("[encoder]\nsample = 200\nlayer = 1\n")
    text = "".join(f"{' '.join(a)} ||| {' '.join(b)}\n" for a, b in cipher(400, 4, WORDS)[0])
    options = f"-i - --encoder {knowing} --config {tmp_path}/config"
    assert "Using layer 1" in itg(f"train {options} --save {tmp_path}/model", text).err
    assert sum(counts) == pytest.approx(200, abs=4)
    counts.clear()
    assert (
        itg(f"align {options}", text).out == itg(f"align -i - --model {tmp_path}/model", text).out
    )
    assert sum(counts[:3]) == 400


def test_a_saved_model_finds_its_encoder_or_says_what_to_do(
    itg, knowing, ignorant, tmp_path, monkeypatch, model
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(knowing, "here")
    assert itg("train -i - --encoder here --save joined", "1s ||| 8tt").status == 0
    monkeypatch.chdir(tmp_path.parent)
    command = f"align -i - --model {tmp_path}/joined"
    assert itg(command, PAIR).out == "0-1 1-2 2-0\n"
    shutil.rmtree(tmp_path / "here")
    assert "no such folder. Give its place with --encoder" in itg(command, PAIR).err
    assert itg(f"dictionary --model {tmp_path}/joined").status == 0
    assert itg(f"{command} --encoder {knowing}", PAIR).out == "0-1 1-2 2-0\n"
    assert "has other weights" in itg(f"{command} --encoder {ignorant}", PAIR).err
    assert "has no encoder" in itg(f"align -i - --model {model} --encoder {knowing}", PAIR).err
    (result,) = Aligner.load(tmp_path / "joined", encoder=knowing).align([PAIR.split(" ||| ")])
    assert result.links == [(0, 1), (1, 2), (2, 0)]


def with_own_code(folder):
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.C", "AutoModel": "own.M"}}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "own.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")


def pickled(folder):
    (folder / "model.safetensors").unlink()
    torch.save({}, folder / "pytorch_model.bin")


def deeper(folder):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"num_hidden_layers": 4}))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (with_own_code, "needs code of its own"),
        (pickled, "safetensors weights"),
        (deeper, "lacks the weight"),
        (lambda folder: (folder / "model.safetensors").write_text("cut"), "safetensors weights"),
        (lambda folder: [path.unlink() for path in folder.glob("tokenizer*")], "tokenizer"),
    ],
)
def test_a_bad_folder_gets_one_message(itg, knowing, tmp_path, damage, message):
    folder = Path(shutil.copytree(knowing, tmp_path / "copy"))
    damage(folder)
    status, out, err = itg(f"align -i - --encoder {folder}", PAIR)
    assert (status, out, err.count("\n"), message in err) == (2, "", 1, True)
    assert not (folder / "ran").exists()


def test_other_refusals(itg, knowing, monkeypatch):
    assert "Check the name and the network" in itg("align -i - --encoder some/name", PAIR).err
    assert "takes no encoder" in itg(f"align -i - --encoder {knowing} --config sitg", PAIR).err
    with pytest.raises(InputError, match="layer is 4"):
        Aligner.train(TEXT, {"encoder": {"layer": 4}}, encoder=knowing)
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "pip install '.[encoder]'" in itg(f"align -i - --encoder {knowing}", PAIR).err


def test_gold_tunes_the_encoder_and_the_model_keeps_that(knowing, tmp_path):
    gold = [(*pair, links) for pair, links in zip(TEXT[:10], GOLD, strict=False)]
    config = {"scorer": {"steps": 5}, "tuning": {"epochs": 1, "learning_rate": 0.003}}
    tuned = Aligner.train(TEXT, config, encoder=knowing, gold=gold, dev=gold)
    assert right(tuned) == right(tuned, device=f"{DEVICE}:0") >= 149
    tuned.save(tmp_path / "model")
    config["tuning"] = {"links": "none"}
    frozen = Aligner.train(TEXT, config, encoder=knowing, gold=gold, dev=gold)
    assert Aligner.load(tmp_path / "model").align(TEXT) == tuned.align(TEXT) != frozen.align(TEXT)
    with pytest.raises(InputError, match=r"Raise tuning\.longest"):
        Aligner.train(TEXT, config | {"tuning": {"longest": 1}}, encoder=knowing, gold=gold[:2])


def test_gold_is_learnt_on_a_device_under_autocast(knowing):
    gold = [(*pair, links) for pair, links in zip(TEXT[:4], GOLD, strict=False)]
    config = {"scorer": {"steps": 4}, "tuning": {"epochs": 1}, "descent": {"autocast": "bfloat16"}}
    aligner = Aligner.train(TEXT[:30], config, encoder=knowing, gold=gold, device=f"{DEVICE}:0")
    assert right(aligner) > 140


def test_self_training_needs_an_encoder_and_no_gold(itg, knowing, tmp_path):
    text = "".join(f"{' '.join(a)} ||| {' '.join(b)}\n" for a, b in TEXT[:20]) + f" ||| \n{PAIR}"
    assert "Give --encoder" in itg("align -i - --config self-training", text).err
    command, model = "align -i - --format jsonl", tmp_path / "model"
    tuned = itg(f"{command} --encoder {knowing} --config self-training --save {model}", text).out
    assert itg(f"{command} --model {model}", text).out == tuned
    assert any(change.any() for change in Aligner.load(model)._model.encoder.tuned.values())
    assert json.loads(tuned.splitlines()[-1])["links"] == [[0, 1], [1, 2], [2, 0]]


def test_an_aligner_that_has_used_its_encoder_can_be_pickled(knowing):
    aligner = Aligner.train(TEXT, encoder=knowing)
    wanted = aligner.align(TEXT[:9])
    assert pickle.loads(pickle.dumps(aligner)).align(TEXT[:9]) == wanted


def test_a_pretrained_aligner_needs_no_corpus(itg, knowing, tmp_path, caplog):
    aligner = Aligner.pretrained(knowing)
    assert right(aligner) > 140
    assert [aligner.align([pair])[0].links for pair in TEXT[:9]] == [
        result.links for result in aligner.align(TEXT[:9])
    ]
    assert "WARNING" not in caplog.text
    aligner.save(tmp_path / "model")
    assert Aligner.load(tmp_path / "model").align(TEXT[:9]) == aligner.align(TEXT[:9])
    assert right(Aligner.train(TEXT, model=aligner)) > 140
    command = f"align -i - --pretrained --encoder {knowing}"
    assert itg(command, f"{PAIR}\n ||| \n").out == "0-1 1-2 2-0\n\n"
    for wrong in ("align -i - --pretrained", f"{command} --config hmm"):
        assert "--pretrained needs --encoder" in itg(wrong, PAIR).err


def test_the_shipped_scorer_is_used_unless_a_config_says_not(knowing):
    scored, plain = (
        Aligner.train(TEXT, {"encoder": {"scorer": x}}, encoder=knowing) for x in (True, False)
    )
    assert [x._model.settings.model for x in (scored, plain)] == ["scored", "itg"]
    assert right(scored) >= 149 <= right(plain)
    assert scored.align(TEXT[:9]) != plain.align(TEXT[:9])
    assert SHIPPED.stat().st_size < 1_000_000
    with pytest.raises(InputError, match="Drop them from the config"):
        Aligner.train(TEXT, {"model": "scored"})


def test_a_users_gold_goes_on_from_the_shipped_scorer(knowing):
    gold = [(*pair, links) for pair, links in zip(TEXT[:10], GOLD, strict=False)]
    config = {"scorer": {"steps": 2, "learning_rate": 1e-5}, "tuning": {"links": "none"}}
    found = Aligner.train(TEXT, config, encoder=knowing, gold=gold)._model.parameters
    shipped = load_file(SHIPPED)
    assert abs(found["weight.cells.weight"] - shipped["cells.weight"]).max() < 1e-3
    assert found["weight.share"] >= shipped["share"]


def test_exact_search_and_brackets_are_obeyed_beside_the_scorer(itg, knowing):
    assert itg(f"align -i - --encoder {knowing} --search astar", PAIR).out == "0-1 1-2 2-0\n"
    pair, brackets = [PAIR.split(" ||| ")], [[(1, 3)]]
    (result,) = Aligner.train(TEXT, encoder=knowing).align(pair, source_brackets=brackets)
    assert result.links != [(0, 1), (1, 2), (2, 0)]  # whose tree would cross the bracket
