"""The blocks of a user's own model that need its steps: `ALDMixture` with its trial runs, and `set_data`."""
