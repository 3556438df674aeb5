'use strict';
// Undefined names are the type checker's job: it knows the globals of Node and of browsers.
module.exports = [require('@eslint/js').configs.recommended, { rules: { 'no-undef': 'off' } }];
