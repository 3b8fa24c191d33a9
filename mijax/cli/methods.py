"""`mijax methods`."""

from collections.abc import Sequence
from dataclasses import dataclass

from mijax.cli.output import print_json, print_table


@dataclass(frozen=True)
class MethodsCommand:
    """List the methods with their papers, their options and their defaults, here for C3, Cz and C4 at 250 Hz."""

    json: bool = False
    """Print every default, as JSON."""

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.methods import all_methods
        from mijax.settings.cell import Cell
        from mijax.trials.simulator import simulate

        example, facts = simulate(subjects=1, sessions=1, trials=2), []
        for method in all_methods().values():
            defaults = {name: x(example) if callable(x) else x for name, x in method.defaults.items()}
            cell = method.completed(Cell(method.name, **defaults))
            settings = {name: x for name, x in cell.columns().items() if x is not None}
            options = {name: None if x.required else x.default for name, x in method.model.options.items()}
            facts.append(settings | {"paper": method.paper, "options": options})
        if self.json:
            print_json({"methods": facts})
            return
        header = ["method", "paper", "segment", "optimizer", "protocol"]
        print_table(header, [[method.get(name) for name in header] for method in facts], len(header))
        rows = [
            [method.name if not place else "", name, "" if option.required else str(option.default), option.meaning]
            for method in all_methods().values()
            for place, (name, option) in enumerate(method.model.options.items())
        ]
        print("\nOptions, for --model KEY=VALUE[,VALUE…]:\n")
        print_table(["method", "option", "default", "meaning"], rows, 4)
