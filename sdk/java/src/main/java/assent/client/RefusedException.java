package assent.client;

/** The request or the credential is wrong, and would be wrong again. It started nothing. */
public final class RefusedException extends AssentException {
    private static final long serialVersionUID = 1;

    RefusedException(String message) {
        super(message, null);
    }
}
