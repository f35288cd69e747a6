"""Write the pages in docs/reference from the docstrings and the command's help. `make reference` runs this.

The pages are committed, so that they can be read in the repository. They hold our own texts, names and defaults,
and none of Typer's formatting, so they depend neither on the terminal nor on the version of Typer.
"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import typer

import lets_torch
from lets_torch.cli.main import app
from lets_torch.cli.placeholders import placeholder

FOLDER = Path(__file__).parent / "reference"
WIDTH = 120
# Users get these from the library and never build them, so their constructors are not shown.
ONLY_RETURNED = {"LabelEfficientResult", "OracleError", "Plan", "PowerEstimate", "TwoSampleResult"}
# All other methods are internal, or are Lightning's hooks.
METHODS = {
    "Autoencoder": ["forward", "reconstruct"],
    "LabelEfficientResult": ["describe", "plot"],
    "Plan": ["summary", "plot"],
    "PosteriorNetwork": ["forward", "calibrate", "calibrate_logits", "predict_proba"],
    "Study": [name for name in vars(lets_torch.Study) if not name.startswith("_")],
    "TwoSampleResult": ["plot"],
}
# In these sections of a NumPy-style docstring, an entry is a line followed by an indented description.
SECTIONS_OF_NAMES = {"Parameters", "Attributes"}
SECTIONS_OF_TYPES = {"Returns", "Raises", "Warns"}
UNBREAKABLE = "\N{NO-BREAK SPACE}"


def wrapped(text: str, first_indent: str = "", indent: str = "") -> str:
    """Return the text in lines. None ends within code, or before a sign that would start a list or a quotation."""
    text = " ".join(text.split())
    text = re.sub(r"(`+).+?\1| (?=([-+*>#=]|\d+[.)]) )", lambda found: found[0].replace(" ", UNBREAKABLE), text)
    lines = textwrap.fill(
        text,
        WIDTH,
        initial_indent=first_indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace(UNBREAKABLE, " ")


def bullet(text: str) -> str:
    """Return the text as an item of a list."""
    return wrapped(text, "- ", "  ")


def prose(text: str) -> list[str]:
    """Return the paragraphs of a text. Formulas, which are indented, and lists keep their lines."""
    return [part if part.startswith(("    ", "- ")) else wrapped(part) for part in text.split("\n\n")]


def code_block(code: str, language: str) -> str:
    return f"```{language}\n{code}\n```"


def link_to(heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
    return f"[{heading.removeprefix('class ')}](#{anchor})"


# Functions and classes


def api_page() -> list[str]:
    """Return the paragraphs of api.md."""
    # The word "class" keeps the anchors of `Plan` and `plan` apart.
    classes = {name: f"class {name}" for name in lets_torch.__all__ if name[0].isupper()}
    functions = {name: name for name in lets_torch.__all__ if name not in classes}
    paragraphs = [
        "# Functions and classes",
        "`make reference` writes this page from the docstrings, so make any change there.",
        "[The interface](../reference.md) gives an overview and explains the terms. A shape such as (n, d) means\n"
        "n rows and d columns.",
        bullet(f"Classes: {', '.join(map(link_to, classes.values()))}"),
        bullet(f"Functions: {', '.join(map(link_to, functions.values()))}"),
    ]
    for name, heading in (classes | functions).items():
        public = getattr(lets_torch, name)
        paragraphs.append(f"## {heading}")
        if name not in ONLY_RETURNED:
            paragraphs.append(signature_block(name, public))
        paragraphs += docstring_paragraphs(public)
        for method_name in METHODS.get(name, []):
            method = getattr(public, method_name)
            paragraphs.append(f"### {name}.{method_name}")
            if not isinstance(method, property):
                paragraphs.append(signature_block(method_name, method))
            paragraphs += docstring_paragraphs(method)
    return paragraphs


def signature_block(name: str, function: Any) -> str:
    """Return the call with its defaults. Annotations are left out, since the docstring gives the types in words."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name != "self":
            parameters.append(parameter.replace(annotation=parameter.empty))
    call = f"{name}{inspect.Signature(parameters)}"
    return code_block(textwrap.fill(call, WIDTH, subsequent_indent="    ", break_on_hyphens=False), "py")


def docstring_paragraphs(documented: Any) -> list[str]:
    """Return a NumPy-style docstring as paragraphs of Markdown."""
    introduction, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(documented.__doc__))
    paragraphs = prose(introduction)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        paragraphs.append(f"**{title}**")
        if title in SECTIONS_OF_NAMES | SECTIONS_OF_TYPES:
            entries = re.split(r"\n(?=\S)", body)
            paragraphs.append("\n".join(entry_bullet(entry, title) for entry in entries))
        elif title == "Examples":
            paragraphs.append(code_block(body.replace("  # doctest: +SKIP", ""), "pycon"))
        else:
            paragraphs += prose(body)
    return paragraphs


def entry_bullet(entry: str, section: str) -> str:
    """Return one parameter, attribute, return value or error as an item of a list."""
    text, _, description = entry.partition("\n")
    if section in SECTIONS_OF_NAMES:
        names, _, kind = text.partition(" : ")
        text = ", ".join(f"`{name}`" for name in names.split(", "))
        if kind:
            text += f" ({kind})"
    if description:
        text += ": " + " ".join(description.split())
    return bullet(text)


# Commands


def commands_page() -> list[str]:
    """Return the paragraphs of commands.md."""
    program: Any = typer.main.get_command(app)
    summaries = []
    for name, command in program.commands.items():
        summary = command.help.partition("\n")[0]
        summaries.append(bullet(f"{link_to(name)}: {with_code_flags(summary)}"))
    paragraphs = [
        "# Commands",
        "`make reference` writes this page from the command's help texts, so make any change there.",
        "In a terminal, `lets-torch COMMAND --help` shows the same texts, and `lets-torch --version` prints the\n"
        "version. An option shown with `...` may be given several times.",
        "\n".join(summaries),
    ]
    for name, command in program.commands.items():
        paragraphs += command_paragraphs(name, command)
    return paragraphs


def command_paragraphs(name: str, command: Any) -> list[str]:
    """Return a command's usage, its description, and its parameters in the groups that --help shows."""
    usage = ["lets-torch", name]
    groups: dict[str, list[str]] = {"Arguments": [], "Options": []}
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            group = "Arguments"
            spelling = parameter.name.upper() + ("..." if parameter.nargs == -1 else "")
        else:
            group = parameter.rich_help_panel or "Options"
            spelling = option_spelling(parameter, command)
        if parameter.required:
            usage.append(spelling)
        description = with_code_flags(parameter.help) + default_sentence(parameter)
        groups.setdefault(group, []).append(bullet(f"`{spelling}`: {description}"))

    paragraphs = [
        f"## {name}",
        code_block(" ".join([*usage, "[OPTIONS]"]), "text"),
        *prose(with_code_flags(inspect.cleandoc(command.help))),
    ]
    for title, bullets in groups.items():
        if bullets:
            paragraphs += [f"**{title}**", "\n".join(bullets)]
    return paragraphs


def option_spelling(option: Any, command: Any) -> str:
    """Return an option as it is typed, such as `--output, -o PATH`."""
    flags = ", ".join([*option.opts, *option.secondary_opts])
    return f"{flags} {placeholder(option, command)}".rstrip()


def default_sentence(parameter: Any) -> str:
    """Return what follows a parameter's help. Where the default is None, the help itself says what happens."""
    if parameter.required:
        return ""
    if parameter.secondary_opts:
        flags = parameter.opts if parameter.default else parameter.secondary_opts
        return f" Default: `{flags[0]}`."
    if parameter.is_flag or parameter.default in (None, ""):
        return ""
    return f" Default: {parameter.default}."


def with_code_flags(text: str) -> str:
    """Return the text with each flag that it mentions set as code."""
    return re.sub(r"--\w[\w-]*", r"`\g<0>`", text)


def pages() -> dict[Path, str]:
    """Return the text that each page should have."""
    paragraphs_by_name = {"api.md": api_page(), "commands.md": commands_page()}
    return {FOLDER / name: "\n\n".join(paragraphs) + "\n" for name, paragraphs in paragraphs_by_name.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
