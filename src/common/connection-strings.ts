const SIGNS = [
  // key=value, as libpq and .NET have it.
  /(^|[\s;'"])(host|hostaddr|dbname|user|service)\s*=|(password|pwd)\s*=/i,
  // A URL, however its scheme was mistyped.
  /:\/\/|(^|[/'":])postgres(ql)?(:|\/\/)/i,
  /^[^/.].*:.*@|:[^/]*@/,
];

/** Whether text that should be something else, such as a path, may be a database's address with its password. */
export const looksLikeConnectionString = (text: string) => SIGNS.some((sign) => sign.test(text));
