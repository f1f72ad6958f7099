/** One word of a POSIX shell, whatever the text holds. */
export function shellQuote(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

/** The words that run a command with exactly this environment. */
export function commandWords(argv: readonly string[], environment: ReadonlyMap<string, string>): string {
  // env would take a name with "=" for one more variable.
  const command = argv[0]?.includes("=") ? ["/bin/sh", "-c", 'exec "$0" "$@"', ...argv] : argv;
  const variables = [...environment].map(([name, value]) => `${name}=${value}`);
  return ["/usr/bin/env", "-i", "--", ...variables, ...command].map(shellQuote).join(" ");
}
