import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

const CORE = ['codec', 'flow', 'sections', 'transport', 'service', 'balance', 'bus'];
const EDGES = ['contract', 'http', 'nrpc', 'postman', 'otel', 'cli'];

/** What each folder of `src` may import besides `src/errors.ts`, `src/async` and Node's own modules. */
const LAYERS = {
  async: { folders: [], packages: ['rxjs'] },
  codec: { folders: [], packages: [] },
  flow: { folders: ['codec'], packages: [] },
  sections: { folders: ['codec', 'flow'], packages: ['rxjs'] },
  transport: { folders: [], packages: ['nats'] },
  service: { folders: ['codec', 'transport'], packages: [] },
  balance: { folders: ['transport', 'service'], packages: [] },
  bus: { folders: CORE, packages: ['rxjs', 'debug'] },
  contract: { folders: CORE, packages: ['rxjs'] },
  otel: { folders: CORE, packages: ['@opentelemetry/api'] },
  http: { folders: [...CORE, 'contract'], packages: ['rxjs', 'debug'] },
  nrpc: { folders: CORE, packages: ['rxjs', 'debug', '@bufbuild/protobuf'] },
  postman: { folders: [...CORE, 'http'], packages: ['rxjs', 'debug', '@bufbuild/protobuf', 'amqplib'] },
  cli: { folders: [...CORE, 'contract', 'http', 'postman'], packages: ['rxjs', 'debug'] },
};

function importRules([layer, { folders, packages }]) {
  const forbidden = [...CORE, ...EDGES].filter((other) => other !== layer && !folders.includes(other));
  const patterns = [
    { regex: `^(?!\\.|node:${packages.map((name) => `|${name}(/|$)`).join('')})` },
    { regex: `^(\\.\\./)+(index\\.js|testing\\.js${forbidden.map((name) => `|${name}/`).join('')})` },
  ].map((pattern) => ({ ...pattern, message: `See the layers in docs/architecture.md for src/${layer}.` }));
  return {
    files: [`src/${layer}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

/** Contracts run in a web page too. Of the rest they may take any type, but only this code. */
const FOR_A_PAGE = [
  'async/(backoff|churn-map|fifo|in-flight|line|next-now|promises|retry-budget|signal-watch|source-pump|timer|upload-source)',
  'bus/(call-owner|handler|headers|partitions|telemetry)',
  'transport/call-options',
];
const contractRules = {
  files: ['src/contract/**/*.ts'],
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      {
        patterns: [
          `^node:`,
          `^(\\.\\./)+(?=(async|${CORE.join('|')})/)(?!(${FOR_A_PAGE.join('|')})\\.js)`,
        ].map((regex) => ({
          regex,
          allowTypeImports: true,
          message: 'A web page must be able to load this.',
        })),
      },
    ],
  },
};

export default defineConfig(
  { ignores: ['dist', 'snippet-*.ts', '.cache', '**/node_modules', '**/*_pb.ts'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // What a user's code threw is passed on as it is.
      '@typescript-eslint/prefer-promise-reject-errors': ['error', { allowThrowingUnknown: true }],
    },
  },
  {
    files: ['test/package/*'],
    languageOptions: { globals: globals.jest },
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  Object.entries(LAYERS).map(importRules),
  contractRules,
);
