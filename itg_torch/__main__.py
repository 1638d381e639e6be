"""`python -m itg_torch` is the `itg` command."""

from itg_torch.cli.main import main

main()
