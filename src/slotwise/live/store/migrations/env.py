"""Alembic runs this inside the transaction that `Store` has opened."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], version_table="slotwise_version"
)
context.run_migrations()
