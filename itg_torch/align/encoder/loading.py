"""Opening a Hugging Face encoder, and fingerprinting it. No code from its folder is run."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

from itg_torch.runtime.errors import InputError, describe


class Loaded(NamedTuple):
    network: Any
    tokenizer: Any
    fingerprint: str  # of the weights and the vocabulary
    digests: dict[str, str]  # of each weight, by its name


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


def _refusal(name: str, error: Exception) -> InputError:
    text = str(error)
    if "trust_remote_code" in text:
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


def _digests(network: Any) -> dict[str, str]:
    return {
        name: hashlib.sha256(weight.detach().contiguous().numpy().data).hexdigest()
        for name, weight in network.named_parameters()
        if _is_used(name)
    }


def _fingerprint(digests: dict[str, str], tokenizer: Any) -> str:
    """Hash the weights and the vocabulary, but not the weights' names, which transformers may
    change.
    """
    facts = [sorted(digests.values()), tokenizer.get_vocab()]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def load(name: str) -> Loaded:
    """Load an encoder from a folder or the hub, in float32 on the CPU.

    A translation model gives its encoder.
    """
    try:
        import transformers
    except ImportError:
        raise InputError(
            "an encoder needs the package transformers. In a clone: pip install '.[encoder]'."
        ) from None
    try:
        with _quietly(transformers), torch.random.fork_rng([]), torch.inference_mode(False):
            network, report = transformers.AutoModel.from_pretrained(
                name,
                dtype=torch.float32,
                use_safetensors=True,
                trust_remote_code=False,
                output_loading_info=True,
            )
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except MemoryError:
        raise
    except Exception as error:  # which kind depends on the file, the hub and their versions
        raise _refusal(name, error) from None
    missing = [x for x in report["missing_keys"] if _is_used(x) and not x.startswith("decoder.")]
    if missing or len(tokenizer) <= len(tokenizer.all_special_ids):
        lack = f"the weight {min(missing)!r}" if missing else "its tokenizer"
        raise InputError(f"the encoder {name!r} lacks {lack}. Copy or download it again.")
    if network.config.is_encoder_decoder:
        network = network.get_encoder()
    digests = _digests(network.eval().requires_grad_(False))
    return Loaded(network, tokenizer, _fingerprint(digests, tokenizer), digests)
