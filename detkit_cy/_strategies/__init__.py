"""The implementation of `detkit_cy.strategies`."""
