package assent.client;

/** The transaction may have committed. Do not run its work again, but ask {@link Assent#status} later. */
public final class UnknownOutcomeException extends AssentException {
    private static final long serialVersionUID = 1;

    private final String id;

    UnknownOutcomeException(String id, String reason, Throwable cause) {
        super("the outcome of " + id + " is not known, so ask for its status later: " + reason, cause);
        this.id = id;
    }

    /** Returns the transaction's id. */
    public String id() {
        return id;
    }
}
