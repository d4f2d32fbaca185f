import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import ts from 'typescript-eslint';

// A folder imports only from the folders after it. Biome refuses import circles, since it sees type imports too.
const LAYERS = ['cli', 'agent', 'server', 'client', 'volume', 'vcard', 'piv', 'protocol', 'ebox', 'common'];
const ALSO_FORBIDDEN = {
  server: ['client', 'volume', 'vcard', 'piv'],
  agent: ['server', 'vcard'],
  client: ['volume', 'vcard', 'piv'],
};
const WITHOUT_IO = ['protocol', 'ebox'];

function restrictImports(folder, forbidden) {
  const upward = `^(\\.\\./)+(${forbidden.join('|')})/`;
  const message = `src/${folder} may not import that layer.`;
  const patterns = [{ regex: upward, message }];
  if (WITHOUT_IO.includes(folder)) {
    patterns.push({
      regex: '^node:(fs|net|tls|https?|child_process)|/common/files',
      message: `src/${folder} does no I/O.`,
    });
  }
  // no-restricted-imports does not see import().
  const selector = `ImportExpression[source.value=/${upward.replaceAll('/', '\\x2f')}/]`;
  return {
    files: [`src/${folder}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', { selector, message }],
    },
  };
}

const forbiddenTo = (layer) => [...LAYERS.slice(0, LAYERS.indexOf(layer)), ...(ALSO_FORBIDDEN[layer] ?? [])];

export default defineConfig(
  { ignores: ['build', 'dist', 'native-shims/build'] },
  js.configs.recommended,
  ts.configs.recommended,
  // Node's globals would need a list of their own, and tsc already finds unknown names in the source.
  { rules: { 'no-undef': 'off', eqeqeq: 'error' } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      'no-console': 'error',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
    },
  },
  LAYERS.slice(1).map((layer) => restrictImports(layer, forbiddenTo(layer))),
  restrictImports('server/domain', [...forbiddenTo('server'), 'http']),
  restrictImports('server/store', [...forbiddenTo('server'), 'http', 'domain']),
);
