# The public names, one a line. `__init__.py` imports each from here on first use.
from itg_torch.align.aligner import Aligner as Aligner
from itg_torch.align.alignment import Alignment as Alignment
from itg_torch.align.embeddings import align_embeddings as align_embeddings
from itg_torch.align.projection.files import project_file as project_file
from itg_torch.chart.core.tree import Tree as Tree
from itg_torch.chart.grammars import BLITG as BLITG
from itg_torch.chart.grammars import LITG as LITG
from itg_torch.chart.grammars import SITG as SITG
from itg_torch.chart.itg.distribution import ITG as ITG
from itg_torch.runtime.errors import InputError as InputError
from itg_torch.runtime.errors import SearchBudgetError as SearchBudgetError
from itg_torch.search.astar import astar as astar
from itg_torch.search.estimates import outside_estimates as outside_estimates
from itg_torch.translate.translator import Translator as Translator

__version__: str
