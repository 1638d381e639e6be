"""The models that a config names, and the stages that lead to each."""

from itg_torch.models.directional import Hmm, Model1
from itg_torch.models.lexicalised import Blitg, Litg
from itg_torch.models.nonterminals import NonterminalGrammar
from itg_torch.models.seeded import SeededItg
from itg_torch.models.settings import Settings
from itg_torch.models.sitg import Sitg
from itg_torch.models.stage import Stage


def schedule(settings: Settings) -> list[tuple[str, type[Stage], int]]:
    """The name, model and iterations of each stage. The last model is the one that aligns."""
    if settings.model == "supervised":
        from itg_torch.models.supervised import Supervised  # the one stage that always needs torch

        return [
            ("Model 1", Model1, settings.ibm1.iterations),
            ("HMM", Supervised, settings.hmm.iterations),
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
    """The model that aligns, which says what it can do."""
    return schedule(settings)[-1][1]
