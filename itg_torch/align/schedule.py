"""The models that a config names, and the stages that lead to each."""

from itg_torch.align.grammars.lexicalised import Blitg, Litg
from itg_torch.align.grammars.nonterminals import NonterminalGrammar
from itg_torch.align.grammars.seeded import SeededItg
from itg_torch.align.grammars.sitg import Sitg
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.directional import Hmm, Model1
from itg_torch.align.statistical.stage import Stage


def schedule(settings: Settings) -> list[tuple[str, type[Stage], int]]:
    """List the name, model and iterations of each stage. The last model is the one that aligns."""
    if settings.model in ("scored", "supervised"):
        from itg_torch.align.supervised.model import Scored, Supervised  # and with them torch

        last = Scored if settings.model == "scored" else Supervised
        return [
            ("Model 1", Model1, settings.ibm1.iterations),
            ("HMM", last, settings.hmm.iterations),
        ]
    sitg = ("SITG", Sitg, settings.sitg.iterations)
    later: dict[str, list[tuple[str, type[Stage], int]]] = {
        "ibm1": [],
        "hmm": [("HMM", Hmm, settings.hmm.iterations)],
        "itg": [("HMM", SeededItg, settings.hmm.iterations)],
        "sitg": [sitg],
        "general": [sitg, ("Nonterminals", NonterminalGrammar, settings.grammar.iterations)],
        "litg": [sitg, ("LITG", Litg, settings.grammar.iterations)],
        "blitg": [sitg, ("BLITG", Blitg, settings.grammar.iterations)],
    }
    return [("Model 1", Model1, settings.ibm1.iterations), *later[settings.model]]


def model_of(settings: Settings) -> type[Stage]:
    """Return the class of the model that aligns, which says what it can do."""
    return schedule(settings)[-1][1]
