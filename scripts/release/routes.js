// The routes of a server, with the fields that they take and give, read from its OpenAPI document.

const variantsOf = (schema) =>
  (schema.anyOf ?? schema.oneOf ?? schema.allOf)?.flatMap(variantsOf) ?? [schema];

/** Every variant of every field, at any depth. One that only some variants of its parent have is not required. */
function* fieldsOf(schema, path = '', isRequired = false) {
  const variants = variantsOf(schema);
  for (const variant of variants) {
    yield { path, schema: variant, isRequired };
    if (variant.items) yield* fieldsOf(variant.items, `${path}[]`);
    for (const [name, field] of Object.entries(variant.properties ?? {})) {
      const isAlways = variants.every(({ type, required }) => type === 'null' || required?.includes(name));
      yield* fieldsOf(field, `${path}.${name}`, isAlways);
    }
  }
}

const typed = (path, { type = 'any' }) => [type].flat().map((each) => `${path}:${each}`);

const requestFacts = (fields) =>
  fields.flatMap(({ path, schema, isRequired }) => [
    ...typed(path, schema),
    ...(schema.enum ?? ('const' in schema ? [schema.const] : [])).map((value) => `${path}=${value}`),
    ...(isRequired ? [`requires ${path}`] : []),
  ]);

const replyFacts = (schema) =>
  [...fieldsOf(schema)].flatMap(({ path, schema, isRequired }) => [
    ...typed(path, schema),
    ...(isRequired ? [`always ${path}`] : []),
  ]);

const jsonOf = (part) => part?.content?.['application/json']?.schema;

function listOperation(route, { parameters, requestBody, responses, security }) {
  const body = jsonOf(requestBody);
  const fields = [
    ...parameters
      .filter((each) => each.in === 'query')
      .flatMap(({ name, schema, required }) => [...fieldsOf(schema, `?${name}`, required)]),
    ...(body ? fieldsOf(body, 'body') : []),
  ];
  const signers = security.map((each) => `signed by ${Object.keys(each)[0] ?? 'nobody'}`);
  const replies = Object.entries(responses)
    .filter(([status]) => status !== 'default')
    .map(([status, reply]) => [
      `${route} ${status}`,
      [
        ...Object.keys(reply.headers ?? {}).map((name) => `header ${name}`),
        ...(jsonOf(reply) ? replyFacts(jsonOf(reply)) : Object.keys(reply.content ?? {})),
      ],
    ]);
  return [[route, [...signers, ...requestFacts(fields)]], ...replies];
}

/** `[subject, facts]` for each request and each of its replies. The names within a path are no part of a call. */
export function listRoutes({ paths, components }) {
  const routes = Object.entries(paths).flatMap(([path, operations]) =>
    Object.entries(operations).flatMap(([method, operation]) =>
      listOperation(`${method.toUpperCase()} ${path.replace(/\{\w+\}/g, '{}')}`, operation),
    ),
  );
  return [...routes, ['error reply', replyFacts(components.schemas.Error)]];
}
