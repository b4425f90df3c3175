"""Links to other people's systems: CIM documents, an upstream VTN, webhooks and e-mail."""
