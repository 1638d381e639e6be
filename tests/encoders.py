"""Tiny encoders, of the real transformers classes."""

import torch
import transformers
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors

SPECIAL = ["[PAD]", "[UNK]", "[CLS]", "[SEP]"]
SIZES = {
    "hidden_size": 32,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "intermediate_size": 8,
}


def tokenizer_of(words, longest):
    """Any other word of small letters falls into those. Control characters have no pieces."""
    letters = [start + letter for start in ("", "##") for letter in "abcdefghijklmnopqrstuvwxyz"]
    pieces = {piece: at for at, piece in enumerate(dict.fromkeys([*SPECIAL, *words, *letters]))}
    tokenizer = Tokenizer(models.WordPiece(pieces, unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.BertNormalizer(strip_accents=False)
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    ends = [("[CLS]", 2), ("[SEP]", 3)]
    tokenizer.post_processor = processors.TemplateProcessing("[CLS] $A [SEP]", special_tokens=ends)
    roles = dict(zip(("pad_token", "unk_token", "cls_token", "sep_token"), SPECIAL, strict=True))
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, model_max_length=longest, **roles
    )


def write_encoder(folder, translations, kind="Bert", longest=64, seed=0, **changes):
    """Random weights, but that the words of each pair have one embedding."""
    words = [word for pair in translations for word in pair]
    tokenizer = tokenizer_of(words, longest)
    sizes = SIZES | {"vocab_size": len(tokenizer), "max_position_embeddings": longest + 2}
    config = getattr(transformers, f"{kind}Config")(pad_token_id=0, **sizes | changes)
    with torch.random.fork_rng([]), torch.no_grad():
        torch.manual_seed(seed)
        network = transformers.AutoModel.from_config(config)
        table = network.get_input_embeddings().weight.normal_(std=0.2)
        for source, *others in map(tokenizer.convert_tokens_to_ids, translations):
            table[others] = table[source].clone()
    network.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)
