/**
 * Commits one change across databases and services, on the data sources that you already have. Start
 * with {@link assent.client.Assent}, or under Spring with {@link assent.client.AssentTransactionManager}.
 */
package assent.client;
