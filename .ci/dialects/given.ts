// What the programs give to the libraries, and the check looks for in the summary.
export const SESSION = "session-1";
export const COST = 0.0004;
