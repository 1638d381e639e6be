"""Opening a Hugging Face encoder, and fingerprinting it. No code from its folder is run."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch

from itg_torch.align.encoder.stored_table import StoredTable, left_in_file
from itg_torch.runtime.errors import InputError, describe

_PIECES_AT_ONCE = 1 << 14
_TOKENIZERS_PACKAGES = "sentencepiece", "protobuf", "sacremoses", "fugashi", "tiktoken"


class Loaded(NamedTuple):
    network: Any
    tokenizer: Any
    fingerprint: str  # of the weights and the vocabulary
    digests: dict[str, str]  # of each weight, by its name
    revision: str | None  # the hub's commit, if it came from there
    release: Callable[[], None]  # lets go of the memory of weights that their file still holds


@contextmanager
def _quietly(transformers: Any) -> Iterator[None]:
    """Silence transformers' reports of unused heads, and its progress bars."""
    logs = transformers.utils.logging
    level, has_bars = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity_error()
    logs.disable_progress_bar()
    try:
        yield
    finally:
        logs.set_verbosity(level)
        if has_bars:
            logs.enable_progress_bar()


def _lacks(package: str) -> bool:
    return find_spec("google" if package == "protobuf" else package) is None


def _refusal(name: str, error: Exception) -> InputError:
    from huggingface_hub.errors import GatedRepoError

    text = str(error)
    package = next((x for x in _TOKENIZERS_PACKAGES if x in text.lower() and _lacks(x)), None)
    if isinstance(error, GatedRepoError) or isinstance(error.__cause__, GatedRepoError):
        cause = "it is gated. Ask for access on its page, then log in or set HF_TOKEN."
    elif package:
        cause = f"its tokenizer needs the package {package}. Install that with pip."
    elif "trust_remote_code" in text:
        cause = "it needs code of its own, which is never run. Give one that transformers knows."
    elif Path(name).is_dir() or "safetensors" in text:
        cause = (
            f"{describe(error)[:200].rstrip('.')}. Give one with a config, a tokenizer and"
            " safetensors weights, as save_pretrained writes them."
        )
    elif Path(name).is_absolute() or name.startswith(".") or name.count("/") > 1:
        cause = "there is no such folder. Give its place with --encoder."
    else:
        cause = (
            "it is no folder, and the Hugging Face hub did not give it. Check the name and the"
            " network, or download it elsewhere and give its folder with --encoder."
        )
    return InputError(f"cannot load the encoder {name!r}: {cause}")


def _is_used(weight: str) -> bool:
    """Tell whether a weight matters. A pooler does not, and is random if its file lacks one."""
    return "pooler" not in weight.split(".")


def _missing(network: Any, names: Iterable[str]) -> list[str]:
    """List the missing weights that matter. Sinusoidal positions are computed, and not stored."""
    computed = {
        f"{name}.weight"
        for name, module in network.named_modules()
        if "Sinusoidal" in type(module).__name__
    }
    return [x for x in names if _is_used(x) and not x.startswith("decoder.") and x not in computed]


def _digests(network: Any) -> dict[str, str]:
    table = network.get_input_embeddings()
    return {
        name: table.digest()
        if isinstance(table, StoredTable) and weight is table.weight
        else hashlib.sha256(weight.detach().contiguous().numpy().data).hexdigest()
        for name, weight in network.named_parameters()
        if _is_used(name)
    }


def _fingerprint(digests: dict[str, str], tokenizer: Any) -> str:
    """Hash the weights and the vocabulary, but not the weights' names, which may change."""
    vocabulary = tokenizer.get_vocab()
    pieces = sorted(vocabulary)
    digest = hashlib.sha256(f"[{json.dumps(sorted(digests.values()))}, {{".encode())
    for first in range(0, len(pieces), _PIECES_AT_ONCE):  # as one JSON object, in less memory
        some = {piece: vocabulary[piece] for piece in pieces[first : first + _PIECES_AT_ONCE]}
        digest.update((", " * bool(first) + json.dumps(some)[1:-1]).encode())
    digest.update(b"}]")
    return digest.hexdigest()


def _located(name: str, revision: str | None) -> tuple[Path, str | None]:
    """Return an encoder's folder, and its commit if it is on the hub.

    Every later request names that commit. So all files are of one version, and transformers does
    not ask the hub to convert pickled weights, which would open a pull request there.
    """
    from huggingface_hub import hf_hub_download

    if Path(name).is_dir():
        return Path(name), None
    folder = Path(hf_hub_download(name, "config.json", revision=revision)).parent
    return folder, folder.name


def _network(transformers: Any, name: str, revision: str | None) -> tuple[Any, list[str]]:
    """Load the network, or a translation model's encoder, and list the weights that are missing."""
    where = {"revision": revision, "trust_remote_code": False}
    config = transformers.AutoConfig.from_pretrained(name, **where)
    kind = transformers.AutoModel
    if type(config) in transformers.MODEL_FOR_TEXT_ENCODING_MAPPING and any(
        x.endswith("EncoderModel") for x in config.architectures or ()
    ):
        kind = transformers.AutoModelForTextEncoding  # AutoModel would add a decoder
    network, report = kind.from_pretrained(
        name, dtype=torch.float32, use_safetensors=True, output_loading_info=True, **where
    )
    missing = _missing(network, report["missing_keys"])
    if network.config.is_encoder_decoder or type(network).__name__.endswith("EncoderModel"):
        network = network.get_encoder()
    return network.eval().requires_grad_(False), missing


@contextmanager
def _loading(transformers: Any, name: str) -> Iterator[None]:
    try:
        with _quietly(transformers), torch.random.fork_rng([]), torch.inference_mode(False):
            yield
    except MemoryError:
        raise
    except Exception as error:  # which kind depends on the file, the hub and their versions
        raise _refusal(name, error) from None


def load(name: str, revision: str | None = None) -> Loaded:
    """Load an encoder from a folder or the hub, in float32 on the CPU."""
    try:
        import transformers
    except ImportError:
        raise InputError(
            "an encoder needs the package transformers. In a clone: pip install '.[encoder]'."
        ) from None
    with _loading(transformers, name):
        folder, revision = _located(name, revision)
        network, missing = _network(transformers, name, revision)
        tokenizer = transformers.AutoTokenizer.from_pretrained(
            name, revision=revision, trust_remote_code=False
        )
    if missing or len(tokenizer) <= len(tokenizer.all_special_ids):
        lack = f"the weight {min(missing)!r}" if missing else "its tokenizer"
        raise InputError(f"the encoder {name!r} lacks {lack}. Copy or download it again.")
    if table := left_in_file(network.get_input_embeddings(), folder / "model.safetensors"):
        network.set_input_embeddings(table)

    def release() -> None:
        """Map the file afresh. A mapped weight takes memory only once it has been read."""
        if table is not None:  # or else the weights may be copies, and not mapped
            with _loading(transformers, name):
                fresh = _network(transformers, str(folder), None)[0]
            for key, weight in network.named_parameters():
                weight.data = fresh.get_parameter(key).data

    digests = _digests(network)
    return Loaded(network, tokenizer, _fingerprint(digests, tokenizer), digests, revision, release)
