"""The syntax and the keywords of Eclipse decks."""
