"""The library's remedies, as they apply in a terminal."""

_COMMANDS = {
    "Call recommend(), or raise study.budget.": "Use the command best, or raise it with budget.",
    "call fail(trial)": "use the command fail",
    "Call act first": "Use the command act first",
    "Read study.decisions": "See the decisions with the command status",
    "Look at study.decisions": "Look at the command status",
    "Pass observations=,": "Give --observations,",
    "Pass the method again, as in": "Do this from Python, with",
    "use Study.ask and Study.tell": "use the commands new, ask and tell",
}


def in_commands(message: str) -> str:
    for in_python, in_terminal in _COMMANDS.items():
        message = message.replace(in_python, in_terminal)
    return message
