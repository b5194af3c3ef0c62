"""The one continuation loop. A problem supplies a `Corrector` and its `TestFunction`s."""
